package health

import (
	"reflect"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestLossesAreMergedAndCutToTheVolume(t *testing.T) {
	r := newRig(t, 1)
	b, a := r.create("b", 20480+512, 1), r.create("a", GiB, 1)
	got := Losses(r.State, []Damage{
		{b.ID, 20480, 4096}, {b.ID, 4096, 4096}, {b.ID, 0, 12288}, {b.ID, 12288, 4096}, {b.ID, MiB, 4096}, {a.ID, 4096, 4096},
	})
	want := []api.VolumeRanges{
		{Volume: "a", Ranges: api.Ranges{Bytes: 4096, Ranges: []api.Range{{Offset: 4096, Length: 4096}}}},
		{Volume: "b", Ranges: api.Ranges{Bytes: 16896, Ranges: []api.Range{{Length: 16384}, {Offset: 20480, Length: 512}}}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestUnvouchedRangesAreThoseOfTheLostDisk(t *testing.T) {
	r := newRig(t, 3)
	v := r.create("db", 40*GiB+512, 1)
	before := r.State
	r.apply(catalog.Recover{Nodes: []ids.Node{3}})
	got := Unvouched(r.State, v)

	named, total, end := map[ids.Index]bool{}, int64(0), int64(-1)
	for _, part := range got.Ranges {
		if part.Offset <= end || part.Offset+part.Length > v.Size {
			t.Fatalf("%+v touches the range before it, or passes the end", part)
		}
		total, end = total+part.Length, part.Offset+part.Length
		for offset := part.Offset; offset < end; offset += ids.ObjectSize {
			named[ids.Index(offset/ids.ObjectSize)] = true
		}
	}
	for i := range v.Objects() {
		if lost := before.Group(v.Group(i)).InSync[0] == 3; lost != named[i] {
			t.Fatalf("object %d: lost is %v, named is %v", i, lost, named[i])
		}
	}
	if got.Bytes != total || got.Truncated {
		t.Errorf("the ranges hold %d bytes; got %d, truncated %v", total, got.Bytes, got.Truncated)
	}
}

func TestUnvouchedOfTheLargestVolumeIsBounded(t *testing.T) {
	r := newRig(t, 2)
	r.create("huge", catalog.MaxVolumeSize, 1)
	lost := int64(r.Disks()[1].Groups)
	r.apply(catalog.Recover{Nodes: []ids.Node{2}})
	r.create("later", GiB, 1)
	all := AllUnvouched(r.State)
	if len(all) != 1 {
		t.Fatalf("got %d volumes, want 1", len(all))
	}
	if got := all[0].Ranges; !got.Truncated || len(got.Ranges) != maxRanges || got.Bytes != catalog.MaxVolumeSize/ids.GroupsPerPolicy*lost {
		t.Errorf("got %d ranges of %d bytes, truncated %v", len(got.Ranges), got.Bytes, got.Truncated)
	}
}
