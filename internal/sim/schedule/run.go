// Package schedule draws stories for the simulator from a seed. There are two kinds.
//
// In a storm, guests and an operator work at once under faults that pass. The history
// of every byte must be linearizable, and the cluster must heal.
//
// In a disaster, faults last and pile up, and old copies are restored. Kelpie must
// serve what it can, and lose only what no surviving disk held.
//
// A seed decides every choice. It repeats exactly if the test is built with the overlay
// of scripts/repeatable, which also fixes the order in which Go runs goroutines.
package schedule

import (
	"math/rand"
	"runtime"
	"testing"
	"testing/cryptotest"

	"github.com/kelpie/kelpie/internal/sim"
)

// Kind is a kind of schedule.
type Kind string

// The kinds.
const (
	Storm    Kind = "storm"
	Disaster Kind = "disaster"
)

// Run runs the schedule of a seed, with erasure coding or without, and counts in tally
// what it does. The test may not be parallel, because the seed also replaces the
// process's randomness.
func Run(t *testing.T, kind Kind, seed uint64, coded bool, tally *Tally) {
	runtime.GC()
	cryptotest.SetGlobalRandom(t, seed)
	rand.Seed(int64(seed)) //nolint:staticcheck // Raft draws its timeouts from this source.
	tally.add("schedules: " + string(kind))
	switch kind {
	case Storm:
		runStorm(t, seed, coded, tally)
	case Disaster:
		runDisaster(t, seed, coded, tally)
	default:
		t.Fatalf("a schedule is a %s or a %s, not a %q", Storm, Disaster, kind)
	}
}

// commonOptions keeps TLS in one schedule of 25.
func commonOptions(seed uint64) []sim.Option {
	return []sim.Option{sim.Seed(seed), sim.TLS(seed%25 == 0)}
}
