// Mutants shows that the simulator's random schedules catch bugs. It puts in one at
// a time by an overlay, which leaves the files alone. It fails if a bug is not
// caught, or can no longer be put in. Run it from the top of the repository.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

var (
	seed      = flag.Int("seed", 1, "the seed of the first schedule")
	schedules = flag.Int("schedules", 100, "how many schedules a bug may survive")
	only      = flag.String("only", "", "try only the bugs with this in their name")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "mutants:", err)
		os.Exit(1)
	}
}

func run() error {
	dir, err := os.MkdirTemp("", "kelpie-mutants")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var failures error
	var seeds []int
	for _, m := range mutations {
		if !strings.Contains(m.name, *only) {
			continue
		}
		c, err := m.try(dir)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", m.name, err))
			continue
		}
		fmt.Printf("%s: caught by schedule %d\n\t%s\n", m.name, c.seed-*seed+1, c.reason)
		seeds = append(seeds, c.seed)
	}
	if failures == nil && len(seeds) == 0 {
		return fmt.Errorf("no bug has %q in its name", *only)
	}
	// A schedule that fails anyway has caught nothing.
	slices.Sort(seeds)
	for _, s := range slices.Compact(seeds) {
		if c, err := simulate("", s, 1); c != nil || err != nil {
			failures = errors.Join(failures, fmt.Errorf("seed %d fails with no bug put in", s), err)
		}
	}
	return failures
}

// catch is a schedule's failure.
type catch struct {
	seed   int
	reason string
}

func (m mutation) try(dir string) (*catch, error) {
	overlay, err := m.writeOverlay(dir)
	if err != nil {
		return nil, err
	}
	c, err := simulate(overlay, *seed, *schedules)
	if c == nil && err == nil {
		err = fmt.Errorf("it survived %d schedules", *schedules)
	}
	return c, err
}

// writeOverlay returns the path of a file for go test -overlay.
func (m mutation) writeOverlay(dir string) (string, error) {
	source, err := os.ReadFile(m.file)
	if err != nil {
		return "", err
	}
	if n := strings.Count(string(source), m.old); n != 1 {
		return "", fmt.Errorf("%s has %q %d times: bring scripts/mutants/mutations.go up to date", m.file, m.old, n)
	}
	mutant, path := filepath.Join(dir, "mutant.go"), filepath.Join(dir, "overlay.json")
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {m.file: mutant}})
	return path, errors.Join(err,
		os.WriteFile(mutant, []byte(strings.Replace(string(source), m.old, m.new, 1)), 0o600),
		os.WriteFile(path, overlay, 0o600))
}

// failure matches a failed schedule, and the first line of its complaint.
var failure = regexp.MustCompile(`--- FAIL: TestRandomSchedules/seed=(\d+).*\n\s*\S+ (.*)`)

// simulate runs schedules until one fails. It returns nil if none does.
func simulate(overlay string, first, count int) (*catch, error) {
	test := exec.Command("go", "test", "-overlay="+overlay, "-vet=off", "-count=1", "-failfast", "-timeout=1h",
		"./internal/sim", "-run=^TestRandomSchedules$", fmt.Sprint("-seed=", first), fmt.Sprint("-schedules=", count))
	output, err := test.CombinedOutput()
	if err == nil {
		return nil, nil
	}
	match := failure.FindSubmatch(output)
	if match == nil {
		return nil, fmt.Errorf("the schedules did not run: %w\n%.4000s", err, output)
	}
	seed, err := strconv.Atoi(string(match[1]))
	return &catch{seed, string(match[2])}, err
}
