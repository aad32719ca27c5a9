// Package measure holds real nodes up against the project's targets. Its parts
// are benchmarks, so that make test leaves them out; make measure runs each once.
// A part fails on an error or on wrong data. A missed target is only printed,
// since a busy machine can cause one.
package measure

import (
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

const (
	mib = 1 << 20
	gib = 1 << 30
)

func TestMain(m *testing.M) { rig.Main(m) }

// roomy is an option that gives a node space for a whole volume.
func roomy(n *rig.Node) { n.DiskSize = "8G" }

// figure is one line of the results.
type figure struct {
	name  string
	value float64
	unit  string
}

func (f figure) print()                 { f.printBeside("") }
func (f figure) atMost(target float64)  { f.judge("at most", target, f.value <= target) }
func (f figure) atLeast(target float64) { f.judge("at least", target, f.value >= target) }

func (f figure) judge(bound string, target float64, met bool) {
	verdict := "met"
	if !met {
		verdict = "MISSED"
	}
	f.printBeside(fmt.Sprintf("%s: %s %.4g", verdict, bound, target))
}

func (f figure) printBeside(target string) {
	fmt.Printf("  %-58s %9.2f %-6s %s\n", f.name, f.value, f.unit, target)
}
