package steward

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestNewDiskGetsItsShareAndOldCopiesAreShedAfterIt(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.create(3)
		r.Add("")
		if s := r.state(); groups(s, 4, home) == 0 && !r.stewards[2].PlacementPending(s) {
			r.Error("no placement is pending for the new disk")
		}
		r.Await(time.Second, "placement", func() bool { return !r.stewards[2].PlacementPending(r.state()) })
		time.Sleep(time.Second)
		if s := r.state(); groups(s, 4, home) < 2900 || groups(s, 1, inSync) != ids.GroupsPerPolicy {
			r.Fatalf("it is home to %d groups, and n1 is in sync in %d", groups(s, 4, home), groups(s, 1, inSync))
		}
		r.catchUp(4)
		r.Await(time.Second, "shedding", func() bool { return groups(r.state(), 1, inSync) == groups(r.state(), 1, home) })
	})
}

func TestDrainedNodeLosesItsGroupsAndItsVote(t *testing.T) {
	run(t, 4, func(r *rig) {
		r.create(2)
		r.propose(catalog.SetMode{Node: 1, Mode: catalog.Draining})
		voters := r.awaitVoters(3 * time.Second)
		r.Await(time.Second, "placement", func() bool { return groups(r.state(), 1, home) == 0 })
		if len(voters) != 3 || voters[0] == 1 {
			r.Errorf("the voters are %v", voters)
		}
	})
}

func TestAbandonedZonesAreKeptOnlyAsNeeded(t *testing.T) {
	s := &catalog.State{Nodes: map[ids.Node]catalog.Node{}, Disks: map[ids.Disk]catalog.Disk{}}
	for n := ids.Node(1); n <= 4; n++ {
		s.Nodes[n] = catalog.Node{ID: n, Zone: host(n)}
		s.Disks[ids.Disk(n)] = catalog.Disk{ID: ids.Disk(n), Node: n, Size: 1 << 30, Abandoned: n > 2}
	}
	homes := [][]ids.Disk{{1, 4}, {3, 4}}
	for width, want := range map[int]string{2: "[1 2]", 3: "[1 2 4]", 4: "[1 2 4 3]", 5: "[1 2 4 3]"} {
		var got []uint64
		for _, d := range usableDisks(s, width, homes) {
			got = append(got, uint64(d.ID))
		}
		if fmt.Sprint(got) != want {
			t.Errorf("for %d copies it uses %v, not %s", width, got, want)
		}
	}
	if moves := findMoves(catalog.Scheme{Copies: 5}, s.Placeable(true), nil); len(moves) > 0 {
		t.Errorf("with too few zones, %d groups move", len(moves))
	}
}

func TestVolumeCommandsLeaveTheLayoutAlone(t *testing.T) {
	run(t, 1, func(r *rig) {
		r.create(1)
		before := r.state()
		r.propose(catalog.CreateVolume{Name: "other", Size: 512, Scheme: catalog.Scheme{Copies: 1}})
		r.propose(catalog.Claim{Volume: 1, Writer: catalog.Writer{Node: 1}})
		if !sameLayout(before, r.state()) {
			r.Error("every new volume has all groups scanned")
		}
		r.propose(catalog.Join{Disk: 1})
		if sameLayout(before, r.state()) {
			r.Error("a command on groups goes unnoticed")
		}
	})
}
