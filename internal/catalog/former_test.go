package catalog

import (
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestFormerCopyMayGoOnlyWhileItsGroupIsWholeAndUp(t *testing.T) {
	r := newRig(t, 5).upgrade()
	r.create("db", 3)
	mayGo := func(when string, want bool) {
		t.Helper()
		r.expect("it may go "+when, r.State().MayDiscard(first, 1, 0), want)
	}
	mayGo("while it is in sync", false)
	r.do(down(1), moveTo(4, 2, 3))
	mayGo("before the rebuild", false)
	r.do(r.joining(4))
	mayGo("while the new copy is joining", false)
	r.do(r.promotion(4))
	mayGo("after the rebuild", true)
	r.do(down(2))
	mayGo("once another disk is down", false)
}

func TestRecoverGoesOnFromTheDiskThatLeftLast(t *testing.T) {
	r := newRig(t, 5).upgrade()
	r.create("db", 3)
	r.do(down(1), moveTo(4, 2, 3))
	r.catchUp(4)
	r.do(down(2), moveTo(4, 5, 3), Recover{unleased, []ids.Node{3, 4}, nil})
	r.expectGroup("in sync [2], joining []")
	r.expect("writes are taken before the salvage", r.State().TakesWrites(first), false)
	r.expect("the older copy may go", r.State().MayDiscard(first, 1, 0), false)

	epoch := r.State().Group(first).Epoch
	r.do(Salvaged{Disk: 2, Groups: map[ids.Group]ids.Epoch{first: epoch - 1}})
	r.expect("salvaging after an old report", r.State().Group(first).Salvaging, true)
	r.do(Salvaged{Disk: 2, Groups: map[ids.Group]ids.Epoch{first: epoch}})
	r.expect("writes are taken after it", r.State().TakesWrites(first), true)
}

func TestStandInKeepsWritesOnTwoDisks(t *testing.T) {
	relief := func(home ...ids.Disk) Relieve {
		return Relieve{unleased, []ids.Disk{1, 2}, map[ids.Group][]ids.Disk{first: home}}
	}
	r := newRig(t, 5).upgrade()
	r.create("db", 3)
	r.do(down(1), down(2), relief(1, 2, 3))
	r.expectGroup("in sync [2 3], joining []")

	r.do(relief(1, 4, 3))
	r.expectGroup("in sync [3], joining [4]")
	r.expect("writes are taken with the stand-in", r.State().TakesWrites(first), true)
	r.do(down(4))
	r.expect("writes are taken without it", r.State().TakesWrites(first), false)
}
