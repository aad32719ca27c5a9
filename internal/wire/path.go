package wire

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// A switch port whose MTU is too low drops large packets and tells nobody. A connection
// across it works until its first large segment and is then wedged for good, while new
// connections look sound. Nothing above this package has to know: the path to each
// peer is in one of three states, and is either made to work or made to fail outright.

// Path is how the way to a peer treats large packets.
type Path string

// The states of a path.
const (
	// Sound is also the state of a path that was never checked, or that passes nothing.
	Sound Path = ""
	// Clamped drops large packets, so its connections use small segments.
	Clamped Path = "clamped"
	// Blocked passes only tiny packets. Calls fail at once, as if the link were cut.
	Blocked Path = "blocked"
)

const (
	// checkGap is the least time between two checks of a sound path.
	checkGap = 500 * time.Millisecond
	// recheckGap is the time between the checks of one that is not.
	recheckGap = time.Second
)

var (
	errBlocked     = errors.New("the link to it drops all but the smallest packets")
	errPathChanged = errors.New("the link to it has changed, so the connection is made anew")
)

// path is what is known of the way to one peer.
type path struct {
	state Path
	// lasts ends when state changes. The connections dialled under it end too.
	lasts context.Context
	end   context.CancelFunc
	// confirmed is set if the last check came to a verdict.
	confirmed bool
	// checking is set while a goroutine checks the path, and doubted if it should again.
	checking, doubted bool
}

// paths holds the path to each peer.
type paths struct {
	mu     sync.Mutex
	byNode map[ids.Node]*path
	closed bool
}

// of is called under the lock.
func (ps *paths) of(node ids.Node) *path {
	if ps.byNode[node] == nil {
		p := &path{}
		p.lasts, p.end = context.WithCancel(context.Background())
		ps.byNode[node] = p
	}
	return ps.byNode[node]
}

func (ps *paths) get(node ids.Node) path {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return *ps.of(node)
}

// record notes the outcome of a check, and reports whether the state has changed.
func (ps *paths) record(node ids.Node, state Path, confirmed bool) (changed bool) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.of(node)
	p.confirmed = confirmed
	if p.state == state {
		return false
	}
	p.end()
	p.state = state
	p.lasts, p.end = context.WithCancel(context.Background())
	return true
}

// checkAgain reports whether a path needs another check, and else notes that none runs.
func (ps *paths) checkAgain(node ids.Node) bool {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.of(node)
	p.checking = p.doubted || p.state != Sound
	p.doubted = false
	return p.checking
}

// peers returns the nodes that this one has dialled.
func (ps *paths) peers() (nodes []ids.Node) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for node := range ps.byNode {
		nodes = append(nodes, node)
	}
	return nodes
}

// close stops new checks, so that no task starts while Close waits.
func (ps *paths) close() {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	ps.closed = true
}

// BadPaths returns the peers whose paths are known to drop large packets.
func (e *Endpoint) BadPaths() map[ids.Node]Path {
	e.paths.mu.Lock()
	defer e.paths.mu.Unlock()
	bad := map[ids.Node]Path{}
	for node, p := range e.paths.byNode {
		if p.state != Sound && p.confirmed {
			bad[node] = p.state
		}
	}
	return bad
}

// CheckPath has the path to a node checked in the background. The endpoint does that
// by itself once a connection has been silent for over a second. A caller that is
// kept waiting may ask sooner, and as often as it likes.
func (e *Endpoint) CheckPath(node ids.Node) {
	if node == e.config.Identity.Node {
		return
	}
	e.paths.mu.Lock()
	defer e.paths.mu.Unlock()
	p := e.paths.of(node)
	if p.checking || e.paths.closed {
		p.doubted = true
		return
	}
	p.checking = true
	e.tasks.Go(func() { e.watchPath(node) })
}

// watchPath checks a path until it is sound and nobody doubts that.
func (e *Endpoint) watchPath(node ids.Node) {
	for {
		state, confirmed := e.checkPath(node, e.paths.get(node).state)
		if e.paths.record(node, state, confirmed) {
			e.logPath(node, state)
		}
		gap := recheckGap
		if state == Sound {
			gap = checkGap
		}
		if !pause(e.ctx, gap, nil) || !e.paths.checkAgain(node) {
			return
		}
	}
}

func (e *Endpoint) logPath(node ids.Node, state Path) {
	switch state {
	case Sound:
		e.config.Log.Info("the link to a node no longer drops large packets", "node", node)
	case Clamped:
		e.config.Log.Warn("the link to a node drops large packets; sending small ones", "node", node)
	case Blocked:
		e.config.Log.Warn("the link to a node drops all but the smallest packets; treating it as cut", "node", node)
	}
}

// pause waits for some time, or until done is closed. It reports false if ctx ends first.
func pause(ctx context.Context, d time.Duration, done <-chan struct{}) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-done:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
