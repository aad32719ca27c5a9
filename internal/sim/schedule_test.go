package sim_test

import (
	"flag"
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/internal/sim/schedule"
)

var (
	firstSeed     = flag.Uint64("seed", 1, "the seed of the first random schedule")
	scheduleCount = flag.Uint64("schedules", 20, "how many random schedules to run")
)

func TestRandomSchedules(t *testing.T) {
	var tally schedule.Tally
	for seed := *firstSeed; seed < *firstSeed+*scheduleCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("seed %d failed. Goroutines may run in another order, so try it several times:\n"+
						"go test ./internal/sim -run TestRandomSchedules -seed %d -schedules 1 -count 20 -failfast", seed, seed)
				}
			})
			schedule.Run(t, seed, &tally)
		})
	}
	t.Logf("counts:\n%v", &tally)
}
