package replica

import (
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// An object is deleted only on positive evidence, and only in this file. That another
// disk lacks it is no evidence by itself: that disk may be the one that is wrong.

// evidence is a reason to delete an object. It is judged under the object's lock.
type evidence interface {
	allows(d *Disk, state *catalog.State, key store.Key) bool
}

// discard deletes those of some locked objects that the evidence covers.
func (d *Disk) discard(why evidence, keys ...store.Key) error {
	state := d.state()
	if _, member := state.Disks[d.id]; !member {
		return nil // A disk that was given up may hold all that is left of something.
	}
	covered := slices.DeleteFunc(slices.Clone(keys), func(key store.Key) bool { return !why.allows(d, state, key) })
	return d.store.Remove(covered...)
}

// discardOne is discard for a caller that goes on to rely on the object being gone.
func (d *Disk) discardOne(why evidence, key store.Key) error {
	if err := d.discard(why, key); err != nil {
		return err
	}
	if !d.store.Stat(key).Version.IsZero() {
		return errStale
	}
	return nil
}

// unneeded is the catalog's word: an operator deleted the volume, or the group is whole
// and up without this disk, and has taken from it any block that it had lost.
type unneeded struct{}

func (unneeded) allows(d *Disk, state *catalog.State, key store.Key) bool {
	if state.Volume(key.Volume) == nil {
		return key.Volume <= state.LastVolume
	}
	return state.MayDiscard(key.Group, d.id, key.Shard) && d.collector.hasOffered(key.Group, state.Group(key.Group))
}

// absentAtSource says that an in-sync disk, which has been checked since it started, does
// not have the object. That covers a disk that is catching up, which missed the delete. It
// covers one that is in sync only if its write was never acknowledged, or left nothing.
type absentAtSource struct{ mark ids.Version }

func (e absentAtSource) allows(d *Disk, state *catalog.State, key store.Key) bool {
	g := state.Group(key.Group)
	if g == nil || g.Salvaging {
		return false
	}
	have := d.store.Stat(key)
	return !d.inSync(g) || empty(have) || have.Version.After(e.mark)
}

// deletedElsewhere says that another in-sync disk lacks the object, and is proved to be past
// its version. This disk's own mark, from when it was opened, shows that it was not as far.
type deletedElsewhere struct {
	theirs, own ids.Version
	epoch       ids.Epoch // Under which the other disk answered.
}

func (e deletedElsewhere) allows(d *Disk, state *catalog.State, key store.Key) bool {
	g := state.Group(key.Group)
	if g == nil || g.Epoch > e.epoch {
		return false
	}
	return e.theirs.After(e.own) && e.theirs.After(d.store.Stat(key).Version)
}

// takenBack says that the object's only write was never acknowledged, and is being undone.
type takenBack struct{}

func (takenBack) allows(d *Disk, _ *catalog.State, key store.Key) bool {
	return d.store.Stat(key).Undo
}
