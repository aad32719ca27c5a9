package health

import (
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestMarginsShrinkAsNodesDie(t *testing.T) {
	r := newRig(t, 3)
	want := func(margins ...Margin) {
		t.Helper()
		if got := r.Overview().Margins; !slices.Equal(got, margins) {
			t.Errorf("got %+v\nwant %+v", got, margins)
		}
	}
	want()
	r.create("small", 8*MiB, 3)
	r.createWith("coded", 100*GiB, catalog.Scheme{K: 2, M: 1})
	copies := Margin{Policy: "3 copies", Volumes: 1, Groups: 2, Spare: 2, FullSpare: 2}
	coded := Margin{Policy: "2+1 coding", Volumes: 1, Groups: 4096, Spare: 1, FullSpare: 1}
	want(coded, copies)

	r.kill(3)
	r.eject(3)
	copies.Degraded, copies.Spare = 2, 1
	coded.Degraded, coded.Spare = 4096, 0
	want(coded, copies)

	r.kill(2)
	copies.Stalled, copies.Spare = 2, 0
	coded.Stalled, coded.Spare = 4096, -1
	want(coded, copies)
}

func TestOverviewCountsALostBlockOnce(t *testing.T) {
	r := newRig(t, 3)
	lost := []Damage{{Volume: r.create("db", GiB, 3).ID, Offset: MiB, Length: 8192}}
	r.report(1, func(report *Report) { report.Damage = lost })
	r.report(2, func(report *Report) { report.Damage = lost })
	if got := r.Overview().LostBytes; got != 8192 {
		t.Errorf("%d bytes are lost", got)
	}
}

func TestGroupsThatWaitForADiskAreNotRecovering(t *testing.T) {
	r := newRig(t, 3)
	r.create("db", GiB, 3)
	report := r.Reports[3]
	r.kill(3)
	r.eject(3)
	if o := r.Overview(); o.Recovering || o.Moving.Groups == 0 {
		t.Errorf("with the node away: %v, %+v", o.Recovering, o.Moving)
	}
	r.Reports[3] = report
	r.apply(catalog.Revive{Nodes: []ids.Node{3}, Disks: []ids.Disk{3}})
	if !r.Overview().Recovering {
		t.Error("the node is back, and nothing recovers")
	}
}
