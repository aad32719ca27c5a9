package replica

import (
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// removeAtOnce is how many objects are locked together for removal.
const removeAtOnce = 256

// Collect drops the objects of deleted volumes and of groups that have moved away,
// and the blocks that no view shows. It tells the store which generations are
// settled, and reports whether it got to all the objects. The disk must be Ready.
func (d *Disk) Collect() (done bool, err error) {
	state := d.state()
	d.joined.prune(func(id ids.Group, epoch ids.Epoch) bool {
		g := state.Group(id)
		return g != nil && g.Epoch <= epoch
	})
	var garbage []store.Key
	for _, id := range d.store.Volumes() {
		if v := state.Volume(id); v != nil {
			d.store.SetMark(id, settledMark(v))
			if d.backlog.news(v) {
				d.backlog.add(d.store.Keys(id)...)
			}
		} else if id <= state.LastVolume {
			garbage = append(garbage, d.store.Keys(id)...)
			d.store.ForgetMark(id)
			d.backlog.forget(id)
		}
	}
	for _, id := range d.store.Groups() {
		if g := state.Group(id); g != nil && (!g.Keeps(d.id) || g.Coded && d.shards.changed(id, g.ShardOf(d.id))) {
			for _, e := range d.store.List(id) {
				if !d.needs(state, e.Key) {
					garbage = append(garbage, e.Key)
				} else if e.Undo {
					d.backlog.add(e.Key)
				}
			}
		}
	}
	done = true
	for keys := range slices.Chunk(garbage, removeAtOnce) {
		all, err := d.remove(keys)
		if !all || err != nil {
			d.shards = nil // All are looked at again.
		}
		if done = done && all; err != nil {
			return false, err
		}
	}
	return done, d.pruneBacklog()
}

// remove drops those of keys that are not in use, and still garbage once locked.
func (d *Disk) remove(keys []store.Key) (all bool, err error) {
	var locked []store.Key
	for _, key := range keys {
		if d.locks.try(key) == nil {
			locked = append(locked, key)
			defer d.locks.unlock(key)
		}
	}
	all, state := len(locked) == len(keys), d.state()
	return all, d.store.Remove(slices.DeleteFunc(locked, func(key store.Key) bool { return d.needs(state, key) })...)
}

func (d *Disk) needs(state *catalog.State, key store.Key) bool {
	if state.Volume(key.Volume) == nil {
		return key.Volume > state.LastVolume
	}
	g := state.Group(key.Group)
	return g.Keeps(d.id) && g.ShardOf(d.id) == key.Shard
}

// heldShards remembers which shard of each group a disk had when Collect last looked.
type heldShards map[ids.Group]ids.Shard

func (h *heldShards) changed(group ids.Group, shard ids.Shard) bool {
	if *h == nil {
		*h = heldShards{}
	}
	old, known := (*h)[group]
	(*h)[group] = shard
	return !known || old != shard
}
