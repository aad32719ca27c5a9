package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

func parse(t *testing.T, args ...string) options {
	t.Helper()
	o, err := parseFlags(args, io.Discard)
	rig.Check(t, err)
	return o
}

func TestJobsAreThoseOfTheSuiteScript(t *testing.T) {
	script, err := os.ReadFile("../suite")
	rig.Check(t, err)
	var theirs, ours []string
	for _, m := range regexp.MustCompile(`"(\w+)": \("(.+)", (\w+), "(.+)"\)`).FindAllStringSubmatch(string(script), -1) {
		theirs = append(theirs, fmt.Sprintln(m[1], m[2], m[3] == "True", m[4]))
	}
	for _, w := range suite {
		ours = append(ours, fmt.Sprintln(w.name, w.unit, w.timed, w.args))
	}
	if !slices.Equal(ours, theirs) {
		t.Errorf("the jobs are\n%s\nand the script has\n%s", ours, theirs)
	}
}

func TestSystemsTakeTurns(t *testing.T) {
	var got []string
	for _, turn := range parse(t, "-parts", "cold,suite,sizes", "-only", "read1", "-rounds", "2", "-beside", "x").plan() {
		got = append(got, turn.title+" "+turn.system)
	}
	want := "suite kelpie, suite ceph, suite beside, suite kelpie, suite ceph, suite beside, cold caches kelpie, cold caches ceph"
	if strings.Join(got, ", ") != want {
		t.Errorf("got %q", got)
	}
}

func TestBadFlagsAreRefused(t *testing.T) {
	for line, want := range map[string]string{
		"-parts suit": `no part "suit"`, "-systems zfs": "use kelpie, ceph", "-only write": "no workload", "-rounds 0": "at least 1",
		"-mib 100": "multiple of 64", "suite": "not a flag", "-parts cold -only clone": "nothing to measure", "-beside x -mib 64": "leave out -mib",
	} {
		_, err := parseFlags(strings.Fields(line), io.Discard)
		rig.Contains(t, fmt.Sprint(err), want)
	}
}

func TestTablesHaveMediansAndJudgeThem(t *testing.T) {
	r := results{Beside: "other"}
	for system, figures := range map[string][]float64{kelpieName: {9999, 12_000, 100}, cephName: {1000, 900, 1100}, besideName: {8000, 12_000}} {
		for _, figure := range figures {
			r.add(turn{scene{title: suitePart}, system}, suite[6], sample{Figure: figure, PeakBytes: map[string]int64{"d": 300 * mib}})
		}
	}
	rig.Contains(t, r.markdown(),
		"| `write16` | IOPS | 9,999 (100–12,000) | 1,000 (900–1,100) | 9.99 | 10, MISSED | 10,000 (8,000–12,000) | 0.99 | 0.8, met |",
		"| suite | d 300 | under 300, MISSED | d 300 |")
}

func TestAnOutsideCommandGetsTheSuitesFlagsAndGivesFigures(t *testing.T) {
	script := filepath.Join(t.TempDir(), "other")
	rig.Check(t, os.WriteFile(script, []byte(`echo starting; echo "{\"system\": \"$*\", \"fill\": 1, \"read1\": 7}"`), 0o600))
	var r results
	o := parse(t, "-systems", "", "-only", "read1,clone", "-seconds", "2", "-beside", "sh "+script+" -x")
	rig.Check(t, o.runBeside(t.Context(), o.plan()[0], t.TempDir(), &r))
	if r.Beside != "-x --only fill,read1 --seconds 2" || len(r.Rows) != 1 || r.Rows[0].Samples[besideName][0].Figure != 7 {
		t.Errorf("got %+v", r)
	}
	o.only = []string{"read16"}
	rig.Contains(t, fmt.Sprint(o.runBeside(t.Context(), o.plan()[0], t.TempDir(), &r)), "no figure for read16")
}

func TestARunMeasuresAndLeavesOnlyItsResults(t *testing.T) {
	rig.Need(t, "fio")
	dir, out := rig.Dir(t), rig.Dir(t)
	o := parse(t, "-systems", "kelpie", "-parts", "suite", "-only", "clone", "-rounds", "1", "-mib", "64",
		"-kelpie", rig.Binary(t), "-dir", dir, "-out", out)
	var tables strings.Builder
	rig.Check(t, run(t.Context(), o, &tables))
	rig.Contains(t, tables.String(), "| `clone` | IOPS |")

	saved, err := os.ReadFile(filepath.Join(out, "results.json"))
	rig.Check(t, err)
	var r results
	rig.Check(t, json.Unmarshal(saved, &r))
	if s := r.Rows[0].Samples[kelpieName][0]; s.Requests != 512 || len(s.PeakBytes) != 3 || min(s.Figure, s.P99Micros, s.ServerMicros, s.ClientMicros) <= 0 {
		t.Errorf("the sample is %+v", s)
	}
	if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
		t.Errorf("it left %v (%v)", left, err)
	}
}
