package health

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func (r *rig) snapshot(id ids.Volume, name string) catalog.Ref {
	r.t.Helper()
	v := r.State.Volume(id)
	r.apply(catalog.Freeze{Parts: []catalog.FreezePart{{Pause: v.Pause(), Label: catalog.Label{Name: name}}}})
	return catalog.Ref{Volume: id, Layer: v.Top()}
}

func (r *rig) clone(origin catalog.Ref, name string, copies int) ids.Volume {
	r.t.Helper()
	c, err := r.State.NewClones(origin, []string{name}, catalog.Scheme{Copies: copies}, time.Time{})
	if err != nil {
		r.t.Fatal(err)
	}
	r.apply(c)
	return r.State.LastVolume
}

func TestLostBlockOfADeletedParentIsTracedToItsClones(t *testing.T) {
	r := newRig(t, 3)
	golden := r.create("golden", GiB, 3).ID
	web := r.clone(r.snapshot(golden, "v1"), "web", 3)
	r.clone(r.snapshot(web, "ready"), "web-1", 3)
	r.apply(catalog.DeleteVolume{Volume: golden})
	r.create("golden", GiB, 3)
	r.report(2, func(report *Report) { report.Damage = []Damage{{Volume: golden, Offset: 8192, Length: 4096}} })
	s := r.want(api.Degraded, `volume "golden" (deleted) has lost blocks, which are bad on every copy: `+
		"4 KiB at offset 8192, which its clones may show too (web, web-1)")
	if s.Volumes != 3 {
		t.Errorf("counted %d volumes, and 3 have a name", s.Volumes)
	}
}

func TestUnvouchedPartsOfADeletedParentShowInItsClone(t *testing.T) {
	r := newRig(t, 4)
	golden := r.create("golden", GiB, 1).ID
	web := r.clone(r.snapshot(golden, "v1"), "web", 2)
	r.apply(catalog.DeleteVolume{Volume: golden})
	r.apply(catalog.Recover{Nodes: []ids.Node{4}})
	if problems := r.unvouched(); len(problems) != 1 || !strings.Contains(problems[0], "kelpie volume info web") {
		t.Errorf("got %q", problems)
	}
	inherited := InheritedUnvouched(r.State, r.State.Volume(web))
	if len(inherited) != 1 || inherited[0].Unnamed != api.Deleted || inherited[0].Bytes == 0 {
		t.Errorf("got %+v", inherited)
	}
}

func TestSnapshotLargerThanItsVolumeStillCounts(t *testing.T) {
	r := newRig(t, 3)
	v := r.create("db", 512, 1)
	small := r.snapshot(v.ID, "small")
	r.apply(catalog.ResizeVolume{Volume: v.ID, Size: GiB})
	r.snapshot(v.ID, "large")
	r.apply(catalog.Rollback{Snapshot: small})
	if lost := Losses(r.State, []Damage{{Volume: v.ID, Offset: MiB, Length: 4096}}); len(lost) != 1 {
		t.Errorf("got the losses %+v", lost)
	}
	for node := range r.State.Nodes {
		if r.State.CheckRemoval(node, 0) == nil {
			t.Errorf("node %d may be removed, with the only copy of parts of db@large", node)
		}
	}
}

func TestFlattenedCloneCountsWhileItsSnapshotsNeedTheParent(t *testing.T) {
	r := newRig(t, 3)
	golden := r.create("golden", GiB, 3).ID
	web := r.clone(r.snapshot(golden, "v1"), "web", 3)
	want := func(names ...string) {
		t.Helper()
		v := r.State.Volume(golden)
		if got := NewLineage(r.State).Clones(v, v.Snapshots...); !slices.Equal(got, names) {
			t.Errorf("the clones are %q, want %q", got, names)
		}
	}
	early := r.snapshot(web, "early")
	want("web")
	r.apply(catalog.Flatten{Volume: web, Top: r.State.Volume(web).Top()})
	want("web@early")
	r.apply(catalog.DeleteSnapshot{Snapshot: early})
	want()
}
