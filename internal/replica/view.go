package replica

import (
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// view is what one state of the catalog says about one object.
type view struct {
	state  *catalog.State
	volume *catalog.Volume
	group  *catalog.Group
	key    store.Key     // Its shard is set only in a disk's own view.
	code   *erasure.Code // Nil for copies.
	// snapshot is the one that is being read, or 0 for the volume as it is now.
	snapshot ids.Layer
}

// viewOf is for work on the object's copies, which outlast a deleted volume while
// clones need them.
func viewOf(state *catalog.State, volume ids.Volume, index ids.Index) (view, error) {
	v := state.Volume(volume)
	if v == nil {
		return view{}, ErrDeleted
	}
	key := store.Key{Volume: volume, Group: v.Group(index), Index: index}
	return view{state: state, volume: v, group: state.Group(key.Group), key: key, code: codeOf(state, v.Policy)}, nil
}

func codeOf(state *catalog.State, policy ids.Policy) *erasure.Code {
	if p := state.Policies[policy]; p != nil && p.Coded() {
		return erasure.For(p.K, p.M, p.Cauchy)
	}
	return nil
}

// viewAt is for reading a volume or a snapshot.
func viewAt(state *catalog.State, ref catalog.Ref, index ids.Index) (view, error) {
	v, err := viewOf(state, ref.Volume, index)
	if v.snapshot = ref.Layer; err == nil && v.shown() == nil {
		err = ErrDeleted
	}
	return v, err
}

func (v view) ref() catalog.Ref { return catalog.Ref{Volume: v.volume.ID, Layer: v.snapshot} }

// frozen reports whether a snapshot is being read. Every in-sync disk has all of it,
// so that depends on no writer and no lease.
func (v view) frozen() bool { return v.snapshot != 0 }

// shown returns what is being read, or nil if that was deleted.
func (v view) shown() *catalog.View {
	if !v.frozen() && !v.volume.Deleted {
		return &v.volume.View
	}
	return v.state.View(v.ref())
}

// sees chooses the layers to read, or is nil for all. A volume also sees those that
// later snapshots start, since they may already have hidden what is below.
func (v view) sees() func(ids.Layer) bool {
	if !v.volume.Layered {
		return nil
	}
	chain, live := v.shown().Chain, !v.frozen()
	top := v.volume.Top()
	return func(l ids.Layer) bool { return live && l >= top || chain.Has(l) }
}

func (v view) address() address {
	return address{v.state.Epoch, v.volume.ID, v.volume.Generation, v.snapshot, v.key.Index}
}

func (v view) since() *catalog.State { return v.state }

func (v view) holdsIn(state *catalog.State) bool {
	return sameVolume(v.volume, v.snapshot, state) && state.Group(v.key.Group).Epoch == v.group.Epoch
}

// sameVolume reports whether requests about a volume, or about one snapshot of it,
// are still good in a later state.
func sameVolume(old *catalog.Volume, snapshot ids.Layer, state *catalog.State) bool {
	v := state.Volume(old.ID)
	if v != nil && snapshot != 0 {
		return v.Snapshot(snapshot) != nil
	}
	return v != nil && v.Generation == old.Generation && v.Deleted == old.Deleted
}

// unvouched reports whether an absent block may stand for data that was lost.
func (v view) unvouched() bool { return v.volume.ID <= v.group.Unvouched }
