package health

import (
	"cmp"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// ByName orders volumes. A deleted one may have the name of another.
func ByName(a, b *catalog.Volume) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.ID, b.ID))
}

// Unnamed says why a volume has no name, if it has none.
func Unnamed(v *catalog.Volume) api.Unnamed {
	switch {
	case v.Deleted:
		return api.Deleted
	case v.Load != nil && v.Load.Base == 0:
		return api.Importing
	}
	return ""
}

// Lineage says who reads from a snapshot. The catalog records only the reverse.
type Lineage struct {
	state *catalog.State
	// holders has the views that each snapshot is the origin of. Finding them
	// visits every volume, so it waits until some snapshot is known to have one.
	holders func() map[catalog.Ref][]catalog.Ref
}

// NewLineage returns the lineage of the volumes in s.
func NewLineage(s *catalog.State) Lineage {
	return Lineage{s, sync.OnceValue(func() map[catalog.Ref][]catalog.Ref {
		holders := map[catalog.Ref][]catalog.Ref{}
		for v := range s.AllVolumes() {
			if v.Origin != (catalog.Ref{}) {
				holders[v.Origin] = append(holders[v.Origin], catalog.Ref{Volume: v.ID})
			}
			for _, snap := range v.Snapshots {
				if snap.Origin != v.Origin && snap.Origin != (catalog.Ref{}) {
					holders[snap.Origin] = append(holders[snap.Origin], catalog.Ref{Volume: v.ID, Layer: snap.Top()})
				}
			}
		}
		return holders
	})}
}

// Parent describes a view's origin, or returns nil if it has none.
func (l Lineage) Parent(view *catalog.View) *api.Parent {
	if view.Origin == (catalog.Ref{}) {
		return nil
	}
	return new(l.snapshot(view.Origin))
}

func (l Lineage) snapshot(ref catalog.Ref) api.Parent {
	v := l.state.Volume(ref.Volume)
	snap := v.Snapshot(ref.Layer)
	return api.Parent{SnapshotName: api.SnapshotName{Volume: v.Name, Name: snap.Name}, Deleted: snap.Deleted}
}

func (l Lineage) holdersOf(v *catalog.Volume, snapshots []*catalog.Snapshot) (holders []catalog.Ref) {
	for _, snap := range snapshots {
		if snap.Holders > 0 {
			holders = append(holders, l.holders()[catalog.Ref{Volume: v.ID, Layer: snap.Top()}]...)
		}
	}
	return holders
}

// Clones names the volumes that were cloned from these snapshots of v. Of one that
// was flattened or deleted since, it names the snapshots that still need them.
func (l Lineage) Clones(v *catalog.Volume, snapshots ...*catalog.Snapshot) []string {
	names := []string{}
	for _, holder := range l.holdersOf(v, snapshots) {
		if holder.Layer == 0 {
			names = append(names, l.state.Volume(holder.Volume).Name)
		} else {
			names = append(names, l.snapshot(holder).String())
		}
	}
	return names
}

// descendants returns the named volumes that read from v, however indirectly.
func (l Lineage) descendants(v *catalog.Volume) []*catalog.Volume {
	found := map[ids.Volume]*catalog.Volume{}
	for queue := []*catalog.Volume{v}; len(queue) > 0; queue = queue[1:] {
		for _, holder := range l.holdersOf(queue[0], queue[0].Snapshots) {
			if clone := l.state.Volume(holder.Volume); found[clone.ID] == nil {
				found[clone.ID], queue = clone, append(queue, clone)
			}
		}
	}
	return slices.DeleteFunc(slices.SortedFunc(maps.Values(found), ByName), func(v *catalog.Volume) bool { return v.Deleted })
}

// ancestors returns the volumes that v or its snapshots read from.
func ancestors(s *catalog.State, v *catalog.Volume) []*catalog.Volume {
	found := map[ids.Volume]*catalog.Volume{}
	for view := range v.Views() {
		for ; view.Origin != (catalog.Ref{}); view = s.View(view.Origin) {
			found[view.Origin.Volume] = s.Volume(view.Origin.Volume)
		}
	}
	return slices.SortedFunc(maps.Values(found), ByName)
}

// trace says whose some bad ranges are, and who else may see them.
func (l Lineage) trace(v *catalog.Volume, bad api.Ranges) api.VolumeRanges {
	traced := api.VolumeRanges{Volume: v.Name, Unnamed: Unnamed(v), Ranges: bad, Coded: l.state.Policies[v.Policy].Coded()}
	for _, clone := range l.descendants(v) {
		traced.Clones = append(traced.Clones, clone.Name)
	}
	return traced
}
