package replica

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A write that reaches some shards and not others could leave too few of either
// version. So each shard keeps what its last write replaced, until that is settled.
// A write of which any in-sync shard has no undo is therefore there to stay.

// undoable reports whether a shard can take back its last write. One in a layer that
// has been frozen since was complete by then.
func (v view) undoable(i store.Info) bool {
	return i.Undo && (!v.volume.Layered || len(i.Layers) > 0 && i.Layers[len(i.Layers)-1].ID == v.volume.Top())
}

// pending reports whether the latest of some in-sync shards' versions may yet be taken
// back, and returns the one before it if any of them is still there.
func (v view) pending(states []objectState) (previous *ids.Version, pending bool) {
	newest := states[latest(states)].Version
	if !newest.After(highestMark(states)) {
		return nil, false
	}
	for _, o := range states {
		if o.Version == newest && !v.undoable(o.Info) {
			return nil, false
		}
		if o.Version != newest && o.Version != begun && (previous == nil || o.Version.After(*previous)) {
			previous = &o.Version
		}
	}
	return previous, true
}

// takeBack undoes a write that some in-sync shards lack, and that the others cannot
// supply. It was then never acknowledged. It returns errChanged if it did.
func (s *Service) takeBack(ctx context.Context, v view, states []objectState) error {
	previous, _ := v.pending(states)
	newest := states[latest(states)].Version
	has := func(disk ids.Disk) bool { return states[slices.Index(v.group.InSync, disk)].Version == newest }
	if previous == nil {
		return nil
	}
	ahead := slices.DeleteFunc(slices.Clone(v.group.InSync), func(disk ids.Disk) bool { return !has(disk) })
	if v.group.Worth(has) >= v.code.K {
		if sound, err := s.sound(ctx, v, ahead, newest); sound || err != nil {
			return err
		}
	}
	_, err := gather(ctx, s.peers, v, ahead, func(ctx context.Context, disk ids.Disk) (nothing, error) {
		return opUndo.ask(ctx, s.peers, disk, levelRequest{address: v.address(), Have: newest, Want: *previous})
	})
	return cmp.Or(err, errChanged)
}

// sound reports whether some shards of a version have K good blocks of every stripe. To
// complete a write without them would spread one disk's damage to the shards that lack
// it, and over blocks that it did not touch.
func (s *Service) sound(ctx context.Context, v view, disks []ids.Disk, version ids.Version) (bool, error) {
	q := shardRequest{address: v.address(), Layer: v.volume.Top(), stage: stage{Version: version}, Want: store.Run(0, v.code.Stripes()), Prints: true}
	replies, err := gather(ctx, s.peers, v, disks, func(ctx context.Context, disk ids.Disk) (shardReply, error) {
		r, body, err := opShard.call(ctx, s.peers, disk, q)
		body.Release()
		return r, err
	})
	if err != nil {
		return false, err
	}
	for stripe := range q.Want.All() {
		readable := func(disk ids.Disk) bool {
			i := slices.Index(disks, disk)
			return i >= 0 && (replies[i].Good.Has(stripe) || !replies[i].stored.Has(stripe))
		}
		if v.group.Worth(readable) < v.code.K {
			return false, nil
		}
	}
	return true, nil
}

func (d *Disk) undo(ctx context.Context, q levelRequest) (nothing, error) {
	v, err := d.lock(ctx, q.address, d.inSync)
	if err != nil {
		return nothing{}, err
	}
	defer d.locks.unlock(v.key)
	if have := d.store.Stat(v.key); have.Version != q.Have || !v.undoable(have) {
		return nothing{}, errChanged
	}
	return nothing{}, d.revert(v, q.Want)
}

// revert takes back the last write to a locked shard, which had the version before.
func (d *Disk) revert(v view, before ids.Version) error {
	if before.IsZero() {
		return d.discardOne(takenBack{}, v.key)
	}
	sums, err := d.store.Sums(v.key, store.UndoLayer)
	if err != nil {
		return err
	}
	saved := buffer.Get(v.code.Stripes() * ids.BlockSize)
	defer saved.Release()
	result, err := d.store.Read(store.Read{Key: v.key, Sees: only(0), Undo: true, Into: saved.Bytes})
	if _, damaged := errors.AsType[*store.DamageError](err); err != nil && !damaged {
		return err
	}
	c := store.Change{Key: v.key, Version: before, Layer: v.volume.Top(), Undo: store.DropUndo, Binding: true}
	for stripe := range result.Present.All() {
		e := store.Extent{Block: stripe, Count: 1, Kind: sums[stripe].Kind()}
		switch {
		case e.Kind == store.Vacant:
			e.Kind = store.Absent
		case result.Stored.Has(stripe):
			e.Data = blockOf(saved.Bytes, stripe)
		case e.Kind == store.Data:
			e.Kind = store.Lost
		}
		c.Extents = append(c.Extents, e)
	}
	_, err = d.apply(c)
	return err
}

// dropUndo frees the undo of a locked shard, and reports whether none is left.
func (d *Disk) dropUndo(v view) (done bool, err error) {
	have := d.store.Stat(v.key)
	if !have.Undo || have.Version.After(d.markOf(v.volume)) {
		return !have.Undo, nil
	}
	_, err = d.store.Apply(store.Change{Key: v.key, Version: have.Version, Layer: v.volume.Top(), Undo: store.DropUndo})
	return err == nil, err
}
