package main

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/units"
)

// resultsFormat changes when a field of results.json changes its meaning.
const resultsFormat = 1

// results is all that a run has measured.
type results struct {
	Format  int       `json:"format"`
	Began   time.Time `json:"began"`
	Seconds float64   `json:"seconds"`
	Machine string    `json:"machine"`
	// Versions has those of the programs, and Beside the outside command's label.
	Versions []string `json:"versions"`
	Beside   string   `json:"beside,omitempty"`
	Rows     []*row   `json:"rows"`
}

// row is one workload in one scene.
type row struct {
	Scene    string  `json:"scene"`
	Workload string  `json:"workload"`
	Unit     string  `json:"unit"`
	Target   float64 `json:"target"`
	// Samples has each system's rounds.
	Samples map[string][]sample `json:"samples"`
}

func newResults(ctx context.Context, o options) *results {
	r := &results{Format: resultsFormat, Began: time.Now(), Machine: describeMachine()}
	ask := map[string][]string{kelpieName: {o.kelpie, "version"}, cephName: {"ceph-osd", "--version"}, "fio": {"fio", "--version"}}
	for _, program := range slices.Concat(o.systems, []string{"fio"}) {
		if out, _, err := execute(ctx, nil, ask[program]...); err == nil {
			version, _, _ := strings.Cut(strings.TrimSpace(string(out)), " (")
			r.Versions = append(r.Versions, version)
		}
	}
	return r
}

func describeMachine() string {
	var system unix.Sysinfo_t
	_ = unix.Sysinfo(&system)               // It fails only on a bad address.
	info, _ := os.ReadFile("/proc/cpuinfo") // Not every processor gives its name.
	_, model, _ := strings.Cut(string(info), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	cores := strings.TrimSuffix(units.Count(runtime.NumCPU(), "core")+" of "+model, " of ")
	return cores + ", " + units.Size(int64(system.Totalram)*int64(system.Unit))
}

func (r *results) add(t turn, w workload, s sample) {
	i := slices.IndexFunc(r.Rows, func(r *row) bool { return r.Scene == t.title && r.Workload == w.name })
	if i < 0 {
		i, r.Rows = len(r.Rows), append(r.Rows, &row{t.title, w.name, w.unit, w.target, map[string][]sample{}})
	}
	r.Rows[i].Samples[t.system] = append(r.Rows[i].Samples[t.system], s)
}

// save writes the tables so far, and their samples, in dir. It leaves those of an
// earlier run until it has something to put in their place.
func (r *results) save(dir string) error {
	r.Seconds = time.Since(r.Began).Seconds()
	samples, err := json.MarshalIndent(r, "", "  ")
	if err != nil || len(r.Rows) == 0 {
		return err
	}
	return errors.Join(
		os.WriteFile(filepath.Join(dir, "results.json"), append(samples, '\n'), 0o644),
		os.WriteFile(filepath.Join(dir, "results.md"), []byte(r.markdown()), 0o644))
}

// summary is one quantity over a system's rounds. It is zero if there were none.
type summary struct{ least, median, most float64 }

func (r *row) summarize(system string, quantity func(sample) float64) summary {
	var values []float64
	for _, s := range r.Samples[system] {
		values = append(values, quantity(s))
	}
	n := len(values)
	if n == 0 {
		return summary{}
	}
	slices.Sort(values)
	return summary{values[0], (values[(n-1)/2] + values[n/2]) / 2, values[n-1]}
}

func figureOf(s sample) float64 { return s.Figure }

// ratio is Kelpie's median over another system's, or 0 if either has none.
func (r *row) ratio(other string) float64 {
	if theirs := r.summarize(other, figureOf).median; theirs > 0 {
		return r.summarize(kelpieName, figureOf).median / theirs
	}
	return 0
}

// peaks returns the most memory that each of a system's daemons had in a scene.
func (r *results) peaks(scene, system string) map[string]int64 {
	peaks := map[string]int64{}
	for _, row := range r.Rows {
		for _, s := range row.Samples[system] {
			for daemon, bytes := range s.PeakBytes {
				if row.Scene == scene {
					peaks[daemon] = max(peaks[daemon], bytes)
				}
			}
		}
	}
	return peaks
}
