package replica

import (
	"context"
	"errors"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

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

// errand is the part of a gather that goes to one disk.
type errand[R any] struct {
	ctx     context.Context
	peers   *peers
	disk    ids.Disk
	call    func(context.Context, ids.Disk) (R, error)
	place   int
	answers chan<- answer[R]
}

// start calls the disk until it answers.
func (e errand[R]) start() {
	e.peers.tasks.start(func() { e.finish(persist(e.ctx, e.peers, e.disk, e.call)) })
}

func (e errand[R]) finish(reply R, err error) { e.answers <- answer[R]{e.place, reply, err} }

// gather calls every disk at once, and returns their replies in order. It waits
// out passing faults. It returns errStale as soon as the premise no longer holds,
// and may leave calls running: they must own what they use.
func gather[R any](ctx context.Context, p *peers, on premise, disks []ids.Disk,
	call func(context.Context, ids.Disk) (R, error),
) ([]R, error) {
	return gatherBy(ctx, p, on, disks, call, errand[R].start)
}

// gatherBy is gather, where dispatch sees to it that each errand is started or finished.
func gatherBy[R any](ctx context.Context, p *peers, on premise, disks []ids.Disk,
	call func(context.Context, ids.Disk) (R, error), dispatch func(errand[R]),
) ([]R, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan answer[R], len(disks))
	for i, disk := range disks {
		dispatch(errand[R]{ctx, p, disk, call, i, answers})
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
			if v, ok := on.(view); ok {
				p.relief.need(v.key.Group)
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
