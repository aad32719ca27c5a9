package replica

import (
	"context"
	"sync"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// write applies a write once, however often it arrives.
func (d *Disk) write(ctx context.Context, q writeRequest) (writeReply, error) {
	d.service.guests.noteHere()
	v, err := d.lock(ctx, q.address, d.member)
	if err != nil {
		return writeReply{}, err
	}
	defer d.locks.unlock(v.key)
	d.store.SetMark(q.Volume, q.Mark)
	d.shedUndos()

	have, joining := d.store.Stat(v.key), d.joining(v.group)
	if joining && !d.applied(v, have, q) && (!q.landsOn(have) || d.mayHoldDeadLayers(v, have)) {
		if _, err := d.pull(ctx, v, v.source(d.id), nil); err != nil {
			return writeReply{}, err
		}
		have = d.store.Stat(v.key)
	}
	if !d.applied(v, have, q) {
		if !q.landsOn(have) {
			return writeReply{}, errGap
		}
		if have, err = d.apply(q.change(v)); err != nil {
			return writeReply{}, err
		}
	}
	if joining && have.Version == q.Version {
		d.joined.note(v)
	}
	return writeReply{Empty: empty(have), Fullness: d.fullness()}, nil
}

// mayHoldDeadLayers reports whether a joining disk must compare an object although its version
// is right. A stand-in has compared nothing, and if it has gone back in time, it may have layers
// that the catalog no longer tells from live ones. See catalog.CloseGaps.
func (d *Disk) mayHoldDeadLayers(v view, have store.Info) bool {
	return v.group.Short && v.volume.Reset != 0 && !empty(have) && !d.joined.has(v)
}

// writeBundle applies, with one write to the journal, those writes that are the next
// for their objects and need not wait for a lock or for another node. They do wait for
// each other's reads from the device.
func (d *Disk) writeBundle(b bundle) receipts {
	d.service.guests.noteHere()
	changes, places := make([]store.Change, 0, len(b.Writes)), make([]int, 0, len(b.Writes))
	for i, q := range b.Writes {
		v, ok := d.tryLock(q.address)
		if !ok {
			continue
		}
		d.store.SetMark(q.Volume, q.Mark)
		if have := d.store.Stat(v.key); d.applied(v, have, q) || !q.landsOn(have) {
			d.locks.unlock(v.key)
			continue
		}
		changes, places = append(changes, q.change(v)), append(places, i)
	}
	d.shedUndos()
	each := make([]receipt, len(b.Writes))
	for i, outcome := range d.store.ApplyAll(changes) {
		if outcome.Err == nil {
			d.changed(changes[i], outcome.Info)
			each[places[i]] = receipt{Applied: true, Empty: empty(outcome.Info)}
		}
		d.locks.unlock(changes[i].Key)
	}
	return receipts{each, d.fullness()}
}

func (q *writeRequest) change(v view) store.Change {
	c := store.Change{Key: v.key, Version: q.Version, Layer: q.Layer, Extents: q.Extents, Binding: true}
	if v.code != nil {
		c.Undo = store.SaveUndo
	}
	return c
}

// applied reports whether a write is a repeat. A generation's writes to an object
// form one chain, so a later one implies it; so does the mark, which outlasts a
// tombstone.
func (d *Disk) applied(v view, have store.Info, q writeRequest) bool {
	return !q.Version.After(d.markOf(v.volume)) ||
		have.Version.Generation == q.Version.Generation && !q.Version.After(have.Version)
}

func (q *writeRequest) landsOn(have store.Info) bool { return baseOf(have) == q.Base }

// baseOf returns the Base of the next write to an object.
func baseOf(i store.Info) ids.Version {
	if empty(i) {
		return ids.Version{}
	}
	return i.Version
}

// joined remembers the objects that a joining disk has taken writes to, under
// each group's present epoch. They are level, and may be ahead of the source:
// fetching one again could undo a write that is about to be acknowledged.
type joined struct {
	mu     sync.Mutex
	groups map[ids.Group]*written
}

type written struct {
	epoch ids.Epoch
	keys  map[store.Key]bool
}

func (j *joined) note(v view) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.groups == nil {
		j.groups = map[ids.Group]*written{}
	}
	w := j.groups[v.key.Group]
	if w == nil || w.epoch < v.group.Epoch {
		w = &written{v.group.Epoch, map[store.Key]bool{}}
		j.groups[v.key.Group] = w
	}
	if w.epoch == v.group.Epoch {
		w.keys[v.key] = true
	}
}

func (j *joined) has(v view) bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	w := j.groups[v.key.Group]
	return w != nil && w.epoch == v.group.Epoch && w.keys[v.key]
}

// prune forgets the groups whose epoch has passed.
func (j *joined) prune(current func(ids.Group, ids.Epoch) bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for id, w := range j.groups {
		if !current(id, w.epoch) {
			delete(j.groups, id)
		}
	}
}
