package replica

import (
	"context"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// removeAtOnce is how many objects are locked together for removal.
const removeAtOnce = 256

// collector is what Collect remembers from one call to the next.
type collector struct {
	// looked has each coded group as it was when its objects were last listed.
	looked map[ids.Group]shardRole
	// placed is set once the leader has moved back to this disk the groups that it lost
	// while it was away. Until then their former copies are kept, to catch up from.
	placed bool
	// offered has each group's epoch when its former copies were last offered: see offer.go.
	offered map[ids.Group]ids.Epoch
}

func (c *collector) hasOffered(id ids.Group, g *catalog.Group) bool {
	epoch, offered := c.offered[id]
	return offered && epoch == g.Epoch
}

type shardRole struct {
	shard ids.Shard
	whole bool
}

// Collect drops the objects of deleted volumes and of groups that have moved away,
// and the blocks that no view shows. It tells the store which generations are
// settled, and reports whether it got to all the objects. The disk must be Ready.
//
// placing reports whether the leader has yet to give some group a new home.
func (d *Disk) Collect(ctx context.Context, placing func(*catalog.State) bool) (done bool, err error) {
	state := d.state()
	d.joined.prune(func(id ids.Group, epoch ids.Epoch) bool {
		g := state.Group(id)
		return g != nil && g.Epoch <= epoch
	})
	d.collector.placed = state.Up(d.id) && (d.collector.placed || !placing(state))
	if d.collector.offered == nil {
		d.collector.offered = map[ids.Group]ids.Epoch{}
	}
	done = d.offerFormerCopies(ctx, state) == nil
	garbage := slices.Concat(d.visitVolumes(state), d.visitGroups(state))
	for keys := range slices.Chunk(garbage, removeAtOnce) {
		all, err := d.discardUnlocked(keys)
		if !all || err != nil {
			done, d.collector.looked = false, nil // All are looked at again.
		}
		if err != nil {
			return false, err
		}
	}
	return done, d.pruneBacklog()
}

// visitVolumes brings marks and the backlog up to date, and returns the objects of
// deleted volumes.
func (d *Disk) visitVolumes(state *catalog.State) (garbage []store.Key) {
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
	return garbage
}

// visitGroups returns the former copies that may go. It also finds the shards that still
// have an undo.
func (d *Disk) visitGroups(state *catalog.State) (garbage []store.Key) {
	c := &d.collector
	if c.looked == nil {
		c.looked = map[ids.Group]shardRole{}
	}
	for _, id := range d.store.Groups() {
		g := state.Group(id)
		if g == nil || g.Keeps(d.id) && !g.Coded {
			continue
		}
		role := shardRole{shard: g.ShardOf(d.id), whole: c.placed && state.Whole(g) && c.hasOffered(id, g)}
		if g.Keeps(d.id) {
			if last, known := c.looked[id]; known && last == role {
				continue
			}
			c.looked[id] = role
		} else if !role.whole {
			continue
		}
		for _, e := range d.store.List(id) {
			if role.whole && state.MayDiscard(id, d.id, e.Shard) {
				garbage = append(garbage, e.Key)
			} else if e.Undo {
				d.backlog.add(e.Key)
			}
		}
	}
	return garbage
}

// discardUnlocked discards those of keys that are not in use, and reports whether none was.
func (d *Disk) discardUnlocked(keys []store.Key) (all bool, err error) {
	var locked []store.Key
	for _, key := range keys {
		if d.locks.try(key) == nil {
			locked = append(locked, key)
			defer d.locks.unlock(key)
		}
	}
	return len(locked) == len(keys), d.discard(unneeded{}, locked...)
}
