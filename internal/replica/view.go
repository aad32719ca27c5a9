package replica

import (
	"context"
	"errors"
	"time"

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

// premise is the part of the catalog that a request depends on.
type premise interface {
	since() *catalog.State
	holdsIn(*catalog.State) bool
}

const (
	// patience is how long a disk may lag behind the others before the leader
	// is asked to look at it. When all are slow, load is the likelier cause,
	// and they get three times as long.
	patience = 450 * time.Millisecond
	// glance is how often a request that is overdue looks for another way.
	glance = 150 * time.Millisecond
)

type answer[R any] struct {
	from  int
	reply R
	err   error
}

// gather calls every disk at once, and returns their replies in order. It waits
// out passing faults. It returns errStale as soon as the premise no longer holds,
// and may leave calls running: they must own what they use.
func gather[R any](ctx context.Context, p *peers, on premise, disks []ids.Disk,
	call func(context.Context, ids.Disk) (R, error),
) ([]R, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer[R], len(disks))
	for i, disk := range disks {
		p.tasks.start(func() {
			reply, err := persist(ctx, p, disk, call)
			answers <- answer[R]{i, reply, err}
		})
	}
	replies, answered := make([]R, len(disks)), make([]bool, len(disks))
	state, routes, began := on.since(), p.rerouted.Load(), time.Now()
	overdue := time.NewTimer(patience)
	defer overdue.Stop()
	for left := len(disks); left > 0; {
		select {
		case a := <-answers:
			if a.err != nil {
				return nil, a.err
			}
			replies[a.from], answered[a.from] = a.reply, true
			left--
		case <-state.Superseded():
			if state = p.catalog.State(); !on.holdsIn(state) {
				return nil, errStale
			}
		case <-overdue.C:
			if p.rerouted.Load() != routes {
				return nil, errStale
			}
			for i, disk := range disks {
				if !answered[i] && (left < len(disks) || len(disks) == 1 || time.Since(began) >= 3*patience) {
					p.suspect(disk)
				}
			}
			overdue.Reset(glance)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-p.tasks.ctx.Done():
			return nil, ErrClosed
		}
	}
	return replies, nil
}

// persist calls a disk until it gives an answer that a retry would not change.
// One that refuses a stale request is retried too: this node's catalog is about
// to change, and that ends the wait.
func persist[R any](ctx context.Context, p *peers, disk ids.Disk, call func(context.Context, ids.Disk) (R, error)) (R, error) {
	var pause backoff
	for {
		reply, err := call(ctx, disk)
		if err == nil || errors.Is(err, errGap) || errors.Is(err, errChanged) {
			return reply, err
		}
		if ctx.Err() == nil {
			p.failed(disk, err)
		}
		if err := pause.wait(ctx); err != nil {
			return reply, err
		}
	}
}

// gatherOne is gather for one disk.
func gatherOne[R any](ctx context.Context, p *peers, on premise, disk ids.Disk,
	call func(context.Context, ids.Disk) (R, error),
) (R, error) {
	replies, err := gather(ctx, p, on, []ids.Disk{disk}, call)
	if err != nil {
		return *new(R), err
	}
	return replies[0], nil
}

// statAll returns the state of an object on each disk, after whatever is
// changing it there.
func (s *Service) statAll(ctx context.Context, v view, disks []ids.Disk, q statRequest) ([]objectState, error) {
	q.address, q.Drain = v.address(), true
	return gather(ctx, s.peers, v, disks, func(ctx context.Context, disk ids.Disk) (objectState, error) {
		state, err := opStat.ask(ctx, s.peers, disk, q)
		if err == nil {
			s.noteFull(disk, state.Fullness)
		}
		return state, err
	})
}

// again reports whether err only means that the attempt should start over.
func again(err error) bool { return errors.Is(err, errStale) || errors.Is(err, errChanged) }
