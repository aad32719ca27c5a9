// Package surface records what users build on: the public Go packages, the commands
// and the admin API. Each line in testdata is a promise, so a change shows in review.
package surface

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

var update = flag.Bool("update", false, "record the surface as it is now")

func TestMain(m *testing.M) { rig.Main(m) }

// record compares lines with those in a file of testdata, in any order.
func record(t *testing.T, name string, lines []string) {
	t.Helper()
	path := "testdata/" + name
	lines = slices.Compact(slices.Sorted(slices.Values(lines)))
	if *update {
		rig.Check(t, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o644))
	}
	text, err := os.ReadFile(path)
	rig.Check(t, err)
	recorded := strings.Split(strings.TrimSpace(string(text)), "\n")
	if gone := without(recorded, lines); gone != "" {
		t.Errorf("these are gone or changed, which breaks what uses them:\n%s", gone)
	}
	if added := without(lines, recorded); added != "" {
		t.Errorf("these are new; if they can be kept for good, run make surface:\n%s", added)
	}
}

func without(all, some []string) string {
	return strings.Join(slices.DeleteFunc(slices.Clone(all), func(line string) bool { return slices.Contains(some, line) }), "\n")
}
