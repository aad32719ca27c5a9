// A schedule seeds math/rand, which Go otherwise ignores.
//go:debug randseednop=0

package sim_test

import (
	"cmp"
	"flag"
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/internal/sim/schedule"
)

var (
	firstSeed     = flag.Uint64("seed", 1, "the seed of the first random schedule")
	scheduleCount = flag.Uint64("schedules", 32, "how many random schedules to run")
	onlyKind      = flag.String("kind", "", "make every random schedule a `storm` or a disaster")
	onlyCoded     = flag.Bool("coded", false, "give every random schedule erasure coding, and not every fourth")
)

func TestRandomSchedules(t *testing.T) {
	schedule.TuneRuntime(t)
	var tally schedule.Tally
	for seed := *firstSeed; seed < *firstSeed+*scheduleCount; seed++ {
		coded := *onlyCoded || seed%4 == 0
		kind := cmp.Or(schedule.Kind(*onlyKind), []schedule.Kind{schedule.Storm, schedule.Disaster}[seed/4%2])
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("to run it again: make replay SEED=%d KIND=%s CODED=%t", seed, kind, coded)
				}
			})
			schedule.Run(t, kind, seed, coded, &tally)
		})
	}
	t.Logf("counts:\n%v", &tally)
}
