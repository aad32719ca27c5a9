package steward

import (
	"context"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func (r *rig) recoverOn(node ids.Node) (Recovery, error) {
	ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
	defer cancel()
	return r.stewards[node].Recover(ctx)
}

func TestRecoverGoesOnFromTheBestSurvivor(t *testing.T) {
	run(t, 5, func(r *rig) {
		r.create(3)
		time.Sleep(time.Second)
		r.Kill(4)
		r.propose(rebuildAfter(time.Hour))
		time.Sleep(time.Second)
		lost := time.Now()
		r.PowerOff(1, 2, 3)
		r.Start(4)

		_, err := r.recoverOn(4)
		r.expectRefusal(err, "Run it on n5")
		got, err := r.recoverOn(5)
		r.Must(err)
		if !got.Reformed || len(got.Nodes) != 3 || len(got.Disks) != 3 || lost.Sub(got.LastHeard).Abs() > time.Second {
			r.Errorf("it reports %+v", got)
		}
		r.Must(r.Node(4).Member.Propose(r.Soon(), catalog.Set{}))
		if s := r.Node(4).Catalog.State(); len(s.Nodes) != 2 || s.Settings.RebuildAfter != time.Hour {
			r.Errorf("n4 follows with nodes %v and %+v", s.Nodes, s.Settings)
		}
		_, err = r.recoverOn(4)
		r.expectRefusal(err, "nothing to recover")

		r.Start(2)
		r.expectRemoved(2)
		r.Kill(4, 5)
		r.Start(4)
		r.Start(5)
		r.grow(1)
	})
}

// The old leader's log is the longer, and the other survivor's the later.
func TestSurvivorWithUncommittedEntriesFollowsTheRecovery(t *testing.T) {
	run(t, 5, func(r *rig) {
		r.Net.Isolate(host(1))
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		for range 30 {
			go func() { _ = r.Node(1).Member.Propose(ctx, rebuildAfter(time.Second)) }()
		}
		time.Sleep(2 * time.Second)
		r.propose(rebuildAfter(time.Hour))
		time.Sleep(100 * time.Millisecond)
		survivor := r.Follower(1).ID
		r.PowerOff(except([]ids.Node{2, 3, 4, 5}, []ids.Node{survivor})...)
		r.Net.HealAll()

		_, err := r.recoverOn(survivor)
		r.Must(err)
		r.Must(r.Node(1).Member.Propose(r.Soon(), catalog.Set{}))
		if got := r.Node(1).Catalog.State().Settings.RebuildAfter; got != time.Hour {
			r.Errorf("n1 has %v", got)
		}
	})
}

func TestRecoverOnANodeThatRestartedAlone(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.create(3)
		time.Sleep(time.Second)
		r.PowerOff(1, 2, 3)
		r.Start(3)
		got, err := r.recoverOn(3)
		r.Must(err)
		s := r.state()
		if len(got.Nodes) != 2 || !got.LastHeard.IsZero() || groups(s, 3, inSync) != ids.GroupsPerPolicy || s.Volume(1) == nil {
			r.Errorf("it reports %+v", got)
		}
	})
}

func TestMajorityThatWasGivenUpStopsWhenItIsHeardAgain(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.Net.Isolate(host(3))
		_, err := r.recoverOn(3)
		r.Must(err)
		r.Net.HealAll()
		r.expectRemoved(1)
		r.expectRemoved(2)
		r.propose(catalog.Set{})
	})
}

func TestRecoverRefusesWhileOthersHaveAQuorum(t *testing.T) {
	run(t, 4, func(r *rig) {
		r.Net.Cut(host(1), host(4))
		r.Net.Cut(host(2), host(3)) // So that no other voter would lead better.
		_, err := r.recoverOn(4)
		r.expectRefusal(err, "has a leader, n1")
	})
}

func TestRecoverWithAQuorumGivesUpOnlyWhatStrandsVolumes(t *testing.T) {
	for copies, needed := range map[int]bool{1: true, 3: false} {
		run(t, 4, func(r *rig) {
			r.create(copies)
			r.PowerOff(4)
			r.disks[3].failed.Store(true)
			got, err := r.recoverOn(2)
			if !needed {
				r.expectRefusal(err, "nothing to recover")
				return
			}
			r.Must(err)
			s := r.Node(2).Catalog.State()
			unvouched := s.VolumesIn(func(_ ids.Group, g *catalog.Group) bool { return g.Unvouched != 0 })
			if got.Reformed || len(got.Nodes) != 1 || len(got.Disks) != 2 || len(s.Disks) != 2 || len(unvouched) != 1 {
				r.Errorf("it reports %+v, and leaves %v", got, s.Disks)
			}
		})
	}
}
