package catalog

import (
	"cmp"
	"iter"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Ref names a snapshot by its volume and layer or, with layer 0, a volume as it is
// now. The zero Ref names nothing.
type Ref struct {
	Volume ids.Volume `json:",omitempty"`
	Layer  ids.Layer  `json:",omitempty"`
}

// Span is the layers of a volume from First to Last.
type Span struct{ First, Last ids.Layer }

// Chain is a set of a volume's layers, in ascending spans. Only a rollback starts
// a new span, so the catalog keeps no record of a deleted snapshot's layer: it is
// simply still within the spans of those above it. CloseGaps joins spans again.
type Chain []Span

// Has reports whether a layer is in the chain.
func (c Chain) Has(layer ids.Layer) bool {
	i, _ := slices.BinarySearchFunc(c, layer, func(s Span, l ids.Layer) int { return cmp.Compare(s.Last, l) })
	return i < len(c) && c[i].First <= layer
}

// View is what a volume or a snapshot shows. Each block comes from the highest
// layer of the chain that has it, or else from the origin.
type View struct {
	Size  int64
	Chain Chain
	// Origin is the snapshot that a clone was made from.
	Origin Ref `json:",omitzero"`
}

// Top returns the highest layer. A volume's takes its writes.
func (v *View) Top() ids.Layer { return v.Chain[len(v.Chain)-1].Last }

// Objects returns how many objects the view spans.
func (v *View) Objects() ids.Index { return ids.Index((v.Size + ids.ObjectSize - 1) / ids.ObjectSize) }

// View returns what a Ref names, or nil if that was deleted. A deleted snapshot
// lasts while it is an origin.
func (s *State) View(ref Ref) *View {
	v := s.Volume(ref.Volume)
	switch {
	case v == nil:
	case ref.Layer == 0 && !v.Deleted:
		return &v.View
	case v.Snapshot(ref.Layer) != nil:
		return &v.Snapshot(ref.Layer).View
	}
	return nil
}

// Views yields all that can still be read of a volume, by ascending top layer. A
// block that none of them shows is garbage.
func (v *Volume) Views() iter.Seq[*View] {
	return func(yield func(*View) bool) {
		for _, snap := range v.Snapshots {
			if !yield(&snap.View) {
				return
			}
		}
		if !v.Deleted {
			yield(&v.View)
		}
	}
}

// Depth returns how many origins lie under a view.
func (s *State) Depth(v *View) (depth int) {
	for ; v.Origin != (Ref{}); v = s.View(v.Origin) {
		depth++
	}
	return depth
}

func (s *State) newLayer() ids.Layer {
	s.LastLayer++
	return s.LastLayer
}

// above returns v under a new top layer, and without the layers in between.
func (s *State) above(v View) View {
	top := s.newLayer()
	v.Chain = plus(v.Chain, Span{top, top})
	return v
}

// hold changes the number of views that have a snapshot as their origin.
func (s *State) hold(origin Ref, change int) {
	if origin == (Ref{}) || change == 0 {
		return
	}
	v := *s.Volume(origin.Volume)
	snap := *v.Snapshot(origin.Layer)
	snap.Holders += change
	s.putSnapshot(v, snap)
}

// putSnapshot stores a changed snapshot, or drops one that is deleted and unheld.
func (s *State) putSnapshot(v Volume, snap Snapshot) {
	i, _ := v.find(snap.Top())
	v.Snapshots = slices.Clone(v.Snapshots)
	if v.Snapshots[i] = &snap; !snap.Deleted || snap.Holders > 0 {
		s.putVolume(v)
		return
	}
	v.Snapshots, v.Pruned = slices.Delete(v.Snapshots, i, i+1), s.Epoch
	s.putOrDrop(v)
	s.hold(snap.Origin, -1)
}

// putOrDrop stores a volume, unless nothing of it can be read any more.
func (s *State) putOrDrop(v Volume) {
	if !v.Deleted || len(v.Snapshots) > 0 {
		s.putVolume(v)
		return
	}
	s.volumes.Delete(v.ID)
	s.busy.Delete(v.ID)
	s.countVolume(*s.Policies[v.Policy], -1)
}
