package steward

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func rebuildAfter(d time.Duration) catalog.Set { return catalog.Set{RebuildAfter: &d} }

func TestQuietClusterChangesNothing(t *testing.T) {
	run(t, 4, func(r *rig) {
		r.create(3)
		epoch := r.state().Epoch
		time.Sleep(30 * time.Second)
		if r.state().Epoch != epoch || r.disks[2].pings.Load() != 0 {
			r.Errorf("%d commands and %d pings", r.state().Epoch-epoch, r.disks[2].pings.Load())
		}
	})
}

func TestSilentNodeIsEjectedUnaskedAndRevivedOnReturn(t *testing.T) {
	run(t, 3, func(r *rig) {
		for range 4 { // A restart is never held against it.
			r.PowerOff(3)
			if took := r.awaitUp(3, false, 4*time.Second); took < 2*time.Second || !r.state().Nodes[3].Down {
				r.Errorf("its disk was ejected after %v; node down: %v", took, r.state().Nodes[3].Down)
			}
			r.Start(3)
			r.awaitUp(3, true, 2*time.Second)
			if r.state().Nodes[3].Down {
				r.Error("its disk is up, and it is down")
			}
		}
	})
}

func TestFailedAndMissingDisksAreEjectedWithTheirCause(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.disks[2].failed.Store(true)
		r.Kill(3)
		r.awaitUp(3, false, 4*time.Second)
		r.missing[3] = "nothing is mounted there"
		r.Start(3)
		time.Sleep(3 * time.Second)
		s := r.state()
		if s.Disks[2].Fault != "it has failed: input/output error" || s.Disks[3].Fault != r.missing[3] || s.Nodes[2].Down || s.Nodes[3].Down {
			r.Errorf("disks %+v of nodes %+v", s.Disks, s.Nodes)
		}
	})
}

// falseAlarm has a disk ejected that is well again at once, and returns for how
// long it then stays down.
func (r *rig) falseAlarm(node ids.Node) time.Duration {
	r.Helper()
	r.disks[node].delay.Store(int64(probeLimit + 10*time.Millisecond))
	r.suspect(1, node)
	r.disks[node].delay.Store(0)
	return r.awaitUp(node, true, time.Minute)
}

func TestFlappingDiskIsHeldDownEverLongerAndStartsNoRebuild(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.propose(rebuildAfter(5 * time.Second))
		epoch := r.state().Epoch
		holds := []int{0, 2, 4, 8, 16, 30, 30}
		for i, seconds := range holds {
			hold := time.Duration(seconds) * time.Second
			if took := r.falseAlarm(3); took < hold || took > hold+2*round+answerMargin {
				r.Errorf("fall %d: down for %v", i+1, took)
			}
		}
		if commands := int(r.state().Epoch - epoch); commands != 2*len(holds) {
			r.Errorf("%d falls took %d commands", len(holds), commands)
		}
		time.Sleep(calmAfter + time.Second)
		if took := r.falseAlarm(3); took > round+answerMargin {
			r.Errorf("after a calm while it was down for %v", took)
		}
	})
}

// The guests of a node that is down lose their volumes.
func TestFlappingNodeIsUpAtOnceAndOnlyItsDiskIsHeldDown(t *testing.T) {
	run(t, 3, func(r *rig) {
		var held time.Duration
		for i := range 5 {
			r.Net.Isolate(host(3))
			r.suspect(1, 3)
			r.Net.HealAll()
			r.Await(2*round, fmt.Sprint("the node to be up after fall ", i+1), func() bool { return !r.state().Nodes[3].Down })
			held = r.awaitUp(3, true, time.Minute)
		}
		if held < 14*time.Second {
			r.Errorf("the last time, its disk was held down for only %v more", held)
		}
	})
}

func TestDiskThatAGroupWaitsOnIsNeverHeldDown(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.create(1)
		for i := range 5 {
			if took := r.falseAlarm(3); took > round+answerMargin {
				r.Errorf("fall %d: down for %v", i+1, took)
			}
		}
		r.disks[3].delay.Store(int64(time.Second))
		r.suspect(1, 3)
		r.awaitUp(3, true, 3*time.Second) // Slow is better than none.
	})
}

func TestDiskIsAbandonedAfterTheSetTimeUnlessInMaintenance(t *testing.T) {
	run(t, 4, func(r *rig) {
		r.create(3)
		r.propose(rebuildAfter(40 * time.Second))
		r.PowerOff(4)
		r.awaitUp(4, false, 4*time.Second)
		if took := r.Await(43*time.Second, "abandonment", func() bool { return r.state().Disks[4].Abandoned }); took < 40*time.Second {
			r.Errorf("it was abandoned after %v", took)
		}
		r.Await(time.Second, "new homes", func() bool { return groups(r.state(), 4, home) == 0 })

		r.Start(4)
		r.Await(3*time.Second, "its groups to return", func() bool { return groups(r.state(), 4, home) > 0 })
		r.propose(rebuildAfter(time.Second))
		r.propose(catalog.SetMode{Node: 4, Mode: catalog.Maintenance})
		r.PowerOff(4)
		time.Sleep(15 * time.Second)
		if d := r.state().Disks[4]; d.Abandoned || d.Fault == "" {
			r.Errorf("in maintenance it is %+v", d)
		}
	})
}

func TestDisksThatStopWritesAreAbandonedSooner(t *testing.T) {
	for nodes, want := range map[int]bool{3: false, 4: true} {
		run(t, nodes, func(r *rig) {
			r.create(3)
			r.disks[2].failed.Store(true)
			r.disks[3].failed.Store(true)
			time.Sleep(stuckGrace - time.Second)
			early := r.state().Disks[3].Abandoned
			time.Sleep(4 * time.Second)
			if s := r.state(); early || s.Disks[2].Abandoned != want || s.Disks[3].Abandoned != want {
				r.Errorf("of %d nodes: abandoned early %v, then %+v", nodes, early, s.Disks)
			}
		})
	}
}

func TestEachRebuildDoublesTheWaitForTheNext(t *testing.T) {
	var h history
	now := time.Now()
	for _, minutes := range []int{1, 2, 4, 8, 16, 16} {
		want := time.Duration(minutes) * time.Minute
		h.see(true, now)
		if end := now.Add(want); h.overdue(time.Minute, end.Add(-time.Second)) || !h.overdue(time.Minute, end) {
			t.Fatalf("the wait is not %v", want)
		}
		now = now.Add(want)
		h.abandoned(now)
		h.see(false, now)
	}
	now = now.Add(2 * graceMemory)
	if h.see(true, now); !h.overdue(time.Minute, now.Add(time.Minute)) {
		t.Error("old rebuilds are never forgotten")
	}
}
