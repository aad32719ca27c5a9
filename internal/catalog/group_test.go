package catalog

import (
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

// first is the group of three copies that the scenarios follow.
var first = ids.NewGroup(3, 0)

func (r *rig) expectGroup(want string) {
	r.Helper()
	g := r.State().Group(first)
	r.expect("group", fmt.Sprintf("in sync %d, joining %d", g.InSync, g.Joining), want)
}

func (r *rig) promotion(disk ids.Disk) Promote {
	p := Promote{Disk: disk, Groups: map[ids.Group]ids.Epoch{}}
	for id, g := range r.State().Groups() {
		p.Groups[id] = g.Epoch
	}
	return p
}

func (r *rig) joining(disk ids.Disk) Join {
	j := Join{Disk: disk}
	for id := range r.State().Groups() {
		j.Groups = append(j.Groups, id)
	}
	return j
}

func (r *rig) catchUp(disk ids.Disk) {
	r.Helper()
	r.do(r.joining(disk))
	r.do(r.promotion(disk))
}

func moveTo(home ...ids.Disk) Place { return Place{map[ids.Group][]ids.Disk{first: home}} }

func (r *rig) shed() { r.do(Eject{Unleased: unleased, Surplus: r.State().Surplus()}) }

func TestEjectStopsAtHalfTheCopies(t *testing.T) {
	for copies, minimum := range map[int]int{1: 1, 2: 1, 3: 2, 4: 2, 5: 3} {
		r := newRig(t, 5)
		r.create("db", copies)
		r.do(down(1, 2, 3, 4, 5))
		r.expect(fmt.Sprint("in sync, of ", copies), len(r.State().Group(ids.NewGroup(ids.Policy(copies), 0)).InSync), minimum)
	}
}

func TestDeadMemberGoesOnceAReplacementIsInSync(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", 3)
	r.do(down(1))
	epoch := r.State().Epoch
	r.do(down(2))
	r.expectGroup("in sync [2 3], joining []")
	r.expect("the epoch of a group that kept its members", r.State().Group(first).Epoch, epoch)
	r.refuses(r.joining(1), Outdated, "n1:/disk is down")
	r.do(Revive{Disks: []ids.Disk{1}})
	r.catchUp(1)
	r.shed()
	r.expectGroup("in sync [3 1], joining []")
}

func TestTwoCopiesInOneZoneCountAsOne(t *testing.T) {
	r := newRig(t, 4)
	r.create("db", 3)
	n1 := announce(1)
	n1.Disks = append(n1.Disks, Disk{ID: 11, Path: "/new", Size: 1 << 40})
	r.do(n1, moveTo(11, 2, 4))
	r.catchUp(11)
	r.do(Eject{Unleased: unleased, Surplus: []ids.Disk{3}})
	r.expectGroup("in sync [1 2 3 11], joining []")
	r.do(down(2, 3))
	r.expectGroup("in sync [1 3 11], joining []")
	r.refuses(RemoveDisk{Unleased: unleased, Disk: 3}, Conflict, "too few other good copies")
}

func TestMovedGroupKeepsItsOldCopyUntilTheNewIsInSync(t *testing.T) {
	r := newRig(t, 4)
	r.create("db", 3)
	r.do(r.joining(4))
	r.expectGroup("in sync [1 2 3], joining []")
	r.do(moveTo(1, 2, 4), r.joining(4), Eject{Unleased: unleased, Surplus: []ids.Disk{3}})
	r.expectGroup("in sync [1 2 3], joining [4]")
	r.do(r.promotion(4))
	r.shed()
	r.expectGroup("in sync [1 2 4], joining []")
	r.expect("disk 3 keeps it", r.State().Group(first).Keeps(3), false)
}

func TestPromotionIsVoidOnceTheGroupHasChanged(t *testing.T) {
	join := Join{4, []ids.Group{first}}
	for name, c := range map[string]struct {
		change Command
		want   string
	}{
		"it joined again":     {join, "in sync [1 2 3], joining [4]"},
		"another was ejected": {down(1), "in sync [2 3], joining [4]"},
		"it was ejected":      {down(4), "in sync [1 2 3], joining []"},
		"it left":             {Leave(join), "in sync [1 2 3], joining []"},
		"the group moved on":  {moveTo(1, 2, 3), "in sync [1 2 3], joining []"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 4)
			r.create("db", 3)
			r.do(moveTo(1, 2, 4), join)
			r.do(c.change, r.promotion(4))
			r.expectGroup(c.want)
		})
	}
}

func TestHomesMustBeWholeAndInDistinctZones(t *testing.T) {
	r := newRig(t, 4)
	r.refuses(moveTo(1, 2, 4), Outdated, "no group")
	r.create("db", 3)
	r.do(Announce{Node: 4, Name: "n4", Zone: "n1"})
	r.refuses(moveTo(1, 2, 4), Outdated, "zones changed")
	r.refuses(moveTo(1, 2, 9), Outdated, "disks")
	r.refuses(moveTo(1, 2), Invalid, "on 2 disks")
}

func TestNewPolicyStartsWithoutTheDisksThatAreDown(t *testing.T) {
	r := newRig(t, 3)
	r.do(down(2), Abandon{[]ids.Disk{2}})
	c, err := r.State().NewVolume("db", gib, Scheme{Copies: 3}, noon)
	r.must(err)
	r.do(c)
	if g := r.State().Group(first); len(g.Home) != 3 || len(g.InSync) != 2 || g.holdsAny([]ids.Disk{2}) {
		t.Errorf("the group is %+v", g)
	}
}

func TestOnlyADiskThatIsStillDownIsAbandoned(t *testing.T) {
	r := newRig(t, 3)
	e := down(2)
	e.Nodes = []ids.Node{2}
	r.do(e, Abandon{[]ids.Disk{1, 2}})
	r.expect("placeable, and node down", []any{len(r.State().Placeable(false)), r.State().Nodes[2].Down}, "[2 true]")
	r.do(Revive{[]ids.Node{2}, []ids.Disk{2}})
	r.expect("placeable, and node down", []any{len(r.State().Placeable(false)), r.State().Nodes[2].Down}, "[3 false]")
}
