package replica

import (
	"context"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

const (
	// catchUpTimeout is how long a request waits for this node's catalog. The
	// sender retries, and meanwhile the request holds no memory here.
	catchUpTimeout = 2 * time.Second
	// copyTimeout bounds the time that an object is locked for a transfer.
	copyTimeout = 15 * time.Second
)

// Disk is one of this node's stores, as a member of groups.
type Disk struct {
	id      ids.Disk
	store   *store.Store
	service *Service
	leased  func() bool

	stamper    stamper
	admission  admission
	findings   findings
	undosCrowd atomic.Bool // As the store last said.

	locks     locks
	joined    joined
	damage    damageLog
	backlog   backlog
	sightings sightings
	decoded   decodedLayers
	collector collector // Only Collect uses it.
}

func newDisk(s *Service, st *store.Store) *Disk {
	d := &Disk{
		id: st.Label().Disk, store: st, service: s, leased: s.leased,
		stamper: stamper{turn: make(chan struct{}, 1)},
		locks:   locks{held: map[store.Key]chan struct{}{}},
		backlog: backlog{grew: make(chan struct{}, 1), keys: map[store.Key]bool{}, seen: map[ids.Volume]ids.Epoch{}},
	}
	d.admission.checked, d.admission.ready = make(chan struct{}), make(chan struct{})
	d.admission.position = catalog.JournalPosition(st.Position())
	d.loadProvenMarks()
	d.loadDamage()
	return d
}

// ID returns the disk's id.
func (d *Disk) ID() ids.Disk { return d.id }

// Store returns the disk's store.
func (d *Disk) Store() *store.Store { return d.store }

func (d *Disk) state() *catalog.State { return d.service.catalog.State() }

// reach waits until the disk is in service, and this node knows as much as a sender at
// this epoch.
func (d *Disk) reach(ctx context.Context, epoch ids.Epoch) error {
	return d.reachAfter(ctx, d.Ready(), epoch)
}

func (d *Disk) reachAfter(ctx context.Context, stage <-chan struct{}, epoch ids.Epoch) error {
	if !closed(stage) || d.state().Epoch < epoch {
		ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
		defer cancel()
		if err := await(ctx, stage); err != nil {
			return err
		}
		if _, err := d.service.catalog.Await(ctx, epoch); err != nil {
			return err
		}
	}
	return d.store.Err()
}

// viewOf returns the view of what this disk holds of an object.
func (d *Disk) viewOf(state *catalog.State, volume ids.Volume, index ids.Index) (view, error) {
	v, err := viewOf(state, volume, index)
	if err == nil {
		v.key.Shard = v.group.ShardOf(d.id)
	}
	return v, err
}

// current returns this node's view of an object, unless the sender's is out of
// date.
func (d *Disk) current(a address) (view, error) {
	v, err := d.viewOf(d.state(), a.Volume, a.Index)
	if err != nil || v.group.Epoch > a.Epoch || !a.goodFor(v.volume) {
		return view{}, errStale
	}
	v.snapshot = a.Snapshot
	return v, nil
}

// The roles that a disk can have in a group.
func (d *Disk) inSync(g *catalog.Group) bool  { return !g.Salvaging && slices.Contains(g.InSync, d.id) }
func (d *Disk) joining(g *catalog.Group) bool { return slices.Contains(g.Joining, d.id) }
func (d *Disk) member(g *catalog.Group) bool  { return d.inSync(g) || d.joining(g) }
func (d *Disk) donor(g *catalog.Group) bool   { return g.Salvaging && !slices.Contains(g.InSync, d.id) }

func (d *Disk) salvages(g *catalog.Group) bool { return g.Salvaging && slices.Contains(g.InSync, d.id) }

// supplies reports whether others may fetch the group's objects from this disk.
func (d *Disk) supplies(g *catalog.Group) bool { return d.inSync(g) || d.donor(g) }

// admit is reach and current, for a request that needs the disk in some role.
func (d *Disk) admit(ctx context.Context, a address, role func(*catalog.Group) bool) (view, error) {
	if err := d.reach(ctx, a.Epoch); err != nil {
		return view{}, err
	}
	v, err := d.current(a)
	if err == nil && !role(v.group) {
		err = errStale
	}
	return v, err
}

// lock is admit for a request that changes the object. The caller unlocks.
func (d *Disk) lock(ctx context.Context, a address, role func(*catalog.Group) bool) (view, error) {
	v, err := d.admit(ctx, a, role)
	if err != nil {
		return v, err
	}
	if err := d.locks.lock(ctx, v.key); err != nil {
		return v, err
	}
	// Only a check made under the lock is covered by a drain.
	now, err := d.current(a)
	if err != nil {
		d.locks.unlock(v.key)
	}
	return now, err
}

// tryLock is lock for an in-sync disk, unless that would wait or fail.
func (d *Disk) tryLock(a address) (view, bool) {
	if !closed(d.Ready()) || d.state().Epoch < a.Epoch {
		return view{}, false
	}
	v, err := d.current(a)
	if err != nil || !d.inSync(v.group) || !d.stamper.covers(a.Volume, v.volume.Generation, v.volume.Top()) {
		return view{}, false
	}
	if d.locks.try(v.key) != nil {
		return view{}, false
	}
	now, err := d.current(a) // As in lock.
	if err != nil {
		d.locks.unlock(v.key)
	}
	return now, err == nil
}

// markOf returns the volume's settled mark: every write up to it is on all the
// disks that it had to reach, or on none.
func (d *Disk) markOf(v *catalog.Volume) ids.Version {
	return d.store.Mark(v.ID).Max(settledMark(v))
}

func settledMark(v *catalog.Volume) ids.Version {
	return ids.Version{Generation: v.Settled, Seq: math.MaxUint64}
}

func (d *Disk) mark(_ context.Context, q markRequest) (nothing, error) {
	if closed(d.Ready()) {
		d.store.SetMark(q.Volume, q.Mark)
	}
	return nothing{}, nil
}

func (d *Disk) stat(ctx context.Context, q statRequest) (objectState, error) {
	v, err := d.admit(ctx, q.address, func(g *catalog.Group) bool { return d.member(g) || d.donor(g) })
	if err != nil {
		return objectState{}, err
	}
	if q.Drain {
		if err := d.locks.lock(ctx, v.key); err != nil {
			return objectState{}, err
		}
		defer d.locks.unlock(v.key)
	}
	d.store.SetMark(q.Volume, q.Mark)
	if q.Drain && q.Prune {
		if _, err := d.prune(v.key, allLayers); err != nil {
			return objectState{}, err
		}
		// The sender compares disks that have pruned by the same views.
		if now := d.state().Volume(q.Volume); now == nil || now.Pruned > q.Epoch {
			return objectState{}, errChanged
		}
	}
	state := objectState{Mark: d.markOf(v.volume), Fullness: d.fullness()}
	state.Info = shared(v.group, d.store.Stat(v.key))
	return state, d.stillCurrent(q.address)
}

// stillCurrent ends a request that only looks. A disk that has left the group
// meanwhile may have dropped the object, and a failed one knows nothing.
func (d *Disk) stillCurrent(a address) error {
	if _, err := d.current(a); err != nil {
		return err
	}
	return d.store.Err()
}

// apply changes a locked object.
func (d *Disk) apply(c store.Change) (store.Info, error) {
	if !d.stamper.covers(c.Key.Volume, c.Version.Generation, c.Layer) {
		if err := d.Stamp(); err != nil {
			return store.Info{}, err
		}
	}
	info, err := d.store.Apply(c)
	if err == nil {
		d.changed(c, info)
	}
	return info, err
}

// changed notes what a change leaves to do, or has made needless.
func (d *Disk) changed(c store.Change, info store.Info) {
	d.damage.overwritten(c)
	if mayHaveMarker(c) {
		d.damage.suspect(c.Key)
		d.backlog.add(c.Key) // It wakes the disk's background work.
	}
	// Every layer is some view's highest until a view goes.
	if v := d.state().Volume(c.Key.Volume); info.Undo || v != nil && v.Pruned != 0 && (len(info.Layers) > 1 || c.Layer != v.Top()) {
		d.backlog.add(c.Key)
	}
}

func empty(i store.Info) bool { return len(i.Layers) == 0 }

// shared returns what an object should have in common on all of a group's disks.
// Shards share their version and their layers, but not their contents.
func shared(g *catalog.Group, i store.Info) store.Info {
	for n := 0; g.Coded && n < len(i.Layers); n++ {
		i.Layers[n].Digest = 0
	}
	return i
}
