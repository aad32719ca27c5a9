package wire

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// backOff is how long calls fail at once after a dial has failed.
const backOff = 200 * time.Millisecond

var errMoved = errors.New("it has moved to another address")

// attempt is one dial of a route, and then the connection or the failure.
type attempt struct {
	addresses []string
	cancel    context.CancelFunc
	done      chan struct{} // Closed once the fields below are set.

	caller  *caller
	err     error
	retryAt time.Time
}

// hint is where a node last said that it is.
type hint struct {
	address string
	asOf    time.Time
}

// pool keeps one connection for each route that was called, and dials on demand.
type pool struct {
	*dialer

	mu       sync.Mutex
	attempts map[route]*attempt
	hints    map[ids.Node]hint
	closed   bool
}

func newPool(d *dialer) *pool {
	return &pool{dialer: d, attempts: map[route]*attempt{}, hints: map[ids.Node]hint{}}
}

// get returns the connection of a route. Calls that find none share one dial,
// which outlives those that give up.
func (p *pool) get(ctx context.Context, r route) (*caller, error) {
	for {
		p.mu.Lock()
		a := p.attempts[r]
		usable := a.usable()
		if usable && a.caller != nil {
			p.mu.Unlock()
			return a.caller, nil
		}
		p.mu.Unlock()
		if !usable {
			if a = p.start(r); a == nil {
				return nil, unreachable(r.node, errClosed)
			}
		}
		select {
		case <-a.done:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if !errors.Is(a.err, errMoved) {
			return a.caller, a.err
		}
	}
}

// usable reports whether a is dialling, is connected, or has only just failed.
func (a *attempt) usable() bool {
	switch {
	case a == nil:
		return false
	case a.caller != nil:
		return a.caller.conn.ctx.Err() == nil
	default:
		return a.err == nil || time.Now().Before(a.retryAt)
	}
}

// start dials r, unless another call just has. It returns nil after close.
func (p *pool) start(r route) *attempt {
	addresses := p.addresses(r.node)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return nil
	}
	if a := p.attempts[r]; a.usable() {
		return a
	}
	ctx, cancel := context.WithCancel(p.ctx)
	a := &attempt{addresses: addresses, cancel: cancel, done: make(chan struct{})}
	p.attempts[r] = a
	p.tasks.Go(func() {
		defer cancel()
		p.finish(r, a, p.race(ctx, r, addresses))
	})
	return a
}

func (p *pool) finish(r route, a *attempt, d dialed) {
	if d.err == nil {
		p.learn(r.node, hint{d.advertised, d.conn.opened})
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	defer close(a.done)
	switch {
	case p.attempts[r] != a:
		a.err = errMoved
		if d.err == nil {
			p.tasks.Go(func() { d.conn.close(errMoved) })
		}
	case d.err == nil:
		a.caller = startCaller(d.conn, r.node, p.doubt, &p.tasks)
	default:
		a.err, a.retryAt = d.err, time.Now().Add(backOff)
	}
}

// addresses returns where the catalog has a node, and where it says it is.
func (p *pool) addresses(node ids.Node) (all []string) {
	if address, ok := p.config.Resolve(node); ok {
		all = append(all, address)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if address := p.hints[node].address; address != "" && !slices.Contains(all, address) {
		all = append(all, address)
	}
	return all
}

// learn records a hint, and reports whether the node had given another before.
// A hello that was held up on its way does not undo a later one.
func (p *pool) learn(node ids.Node, h hint) (moved bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.hints[node]
	if h.address == "" || h.asOf.Before(old.asOf) {
		return false
	}
	p.hints[node] = h
	return old.address != "" && old.address != h.address
}

// greeted acts on a node's having dialled this one: it is up, and at h. So no
// call need wait out a back-off, or a dial or connection to its old address.
func (p *pool) greeted(node ids.Node, h hint) {
	moved := p.learn(node, h)
	var stale []*conn
	p.mu.Lock()
	address := p.hints[node].address
	for _, lane := range lanes {
		r := route{node, lane}
		switch a := p.attempts[r]; {
		case a == nil:
		case a.caller != nil:
			if moved {
				stale = append(stale, a.caller.conn)
			}
		case a.err != nil, address != "" && !slices.Contains(a.addresses, address):
			a.cancel()
			delete(p.attempts, r)
		}
	}
	p.mu.Unlock()
	for _, c := range stale {
		c.close(errMoved)
	}
}

func (p *pool) unreachable(node ids.Node) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	// A lane that is idle may be dead and look sound, so only the one for data counts.
	a := p.attempts[route{node, laneData}]
	return a != nil && (a.caller == nil || !a.usable())
}

// close stops new dials, so that no task starts while Close waits.
func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closed = true
}
