package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// A check of a path compares two things, each on new connections. A probe is a
// handshake and a padded ping, which the peer echoes. A knock is a few bytes that are
// not TLS, on which the peer hangs up. A probe is late only by the count of knocks that
// were answered meanwhile. So a peer that is frozen, starved or crowded, and a link
// that is slow, delay both alike and are not blamed.
const (
	// probeSize fills several jumbo frames.
	probeSize = 32 << 10
	knockGap  = 100 * time.Millisecond
	// knockLimit is how long a peer has to hang up.
	knockLimit = 500 * time.Millisecond
	// After so many knocks a probe is late: in doubt, worse than a clamped one, and lost.
	knocksToDoubt, knocksToClamp, knocksToBlock = 3, 5, 12
)

// checkHint, as the head of a ping, asks the peer to check its path to the sender.
const checkHint = "check"

// servePing echoes the padding.
func (e *Endpoint) servePing(_ context.Context, from ids.Node, req Message) (Message, error) {
	if string(req.Head) == checkHint {
		e.CheckPath(from)
	}
	return Message{Body: req.Body}, nil
}

// Probe is Ping with large packets both ways. It costs a connection, since it may wedge
// that. Use it before relying on a path that has carried only small messages.
func (e *Endpoint) Probe(ctx context.Context, node ids.Node) error {
	if err := e.Ping(ctx, node); err != nil || node == e.config.Identity.Node {
		return err
	}
	d := e.dialer.race(ctx, route{node, laneControl}, e.pool.addresses(node))
	if d.err == nil {
		defer d.conn.close(errHungUp)
		defer context.AfterFunc(ctx, func() { d.conn.abort(context.Cause(ctx)) })()
		d.err = d.conn.pingPadded()
	}
	if d.err != nil {
		e.CheckPath(node)
	}
	return d.err
}

// checkPath returns the state that a path should have. It is the old one, and not
// confirmed, if the peer does not answer at all.
func (e *Endpoint) checkPath(node ids.Node, old Path) (_ Path, confirmed bool) {
	addresses := e.pool.addresses(node)
	if _, listed := e.config.Resolve(node); !listed && old != Sound || len(addresses) == 0 {
		return Sound, false
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	address := addresses[len(addresses)-1] // The peer's own word is the newest.
	if !e.knock(ctx, address) {
		return old, false
	}

	full := e.startProbe(ctx, &running, node, address, Sound)
	var clamped *probe
	clampedFor := 0 // How many knocks were answered since it passed.
	for knocks := 0; pause(ctx, knockGap, full.done); knocks++ {
		switch {
		case full.passed():
			return Sound, true
		case full.ended():
			return afterFailure(old, full.err), false
		case knocks >= knocksToClamp && clampedFor >= knocksToDoubt:
			return Clamped, true
		case knocks >= knocksToBlock && !clamped.ended():
			return Blocked, true
		case knocks == 0:
			clamped = e.startProbe(ctx, &running, node, address, Clamped)
		case knocks == knocksToDoubt && old == Sound:
			running.Go(func() { e.spreadDoubt(ctx, node) })
		}
		passedBefore := clamped.passed()
		if !passedBefore && clamped.ended() || !e.knock(ctx, address) {
			break
		}
		if passedBefore {
			clampedFor++
		}
	}
	return old, false
}

// afterFailure returns the state of a path whose probe failed without being late. A
// refusal must reach the callers: it is how a node learns that it was removed.
func afterFailure(old Path, err error) Path {
	if _, refused := errors.AsType[*RefusedError](err); refused {
		return Sound
	}
	return old
}

// spreadDoubt has the other end check too, and checks this node's other paths, since
// the fault may be in either one's port. Otherwise each path would be found only when
// it wedges, and a request that crosses several would wait for each in turn.
func (e *Endpoint) spreadDoubt(ctx context.Context, node ids.Node) {
	for _, other := range e.paths.peers() {
		if other != node && !e.paths.get(other).checking {
			e.CheckPath(other)
		}
	}
	// If the hint is lost, the peer finds out by itself.
	_, _ = e.call(ctx, route{node, laneControl}, frame{kind: kindRequest, op: opPing, head: []byte(checkHint)})
}

// knock reports whether the process at an address has answered a tiny message.
func (e *Endpoint) knock(ctx context.Context, address string) bool {
	ctx, cancel := context.WithTimeout(ctx, knockLimit)
	defer cancel()
	raw, err := dialRaw(ctx, e.config.Network, address, Sound)
	if err != nil {
		return false
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	// This is as long as the header of a TLS record.
	if _, err := raw.Write([]byte("knock")); err != nil {
		return false
	}
	_, _ = raw.Read(make([]byte, 1)) // An alert, an end and a reset are all answers.
	return ctx.Err() == nil
}

// probe is a padded ping on a connection of its own.
type probe struct {
	done chan struct{}
	err  error // Set before done is closed.
}

func (p *probe) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (p *probe) passed() bool { return p.ended() && p.err == nil }

// startProbe returns once it has connected, so that a lost SYN does not make it late.
func (e *Endpoint) startProbe(ctx context.Context, running *sync.WaitGroup, node ids.Node, address string, as Path) *probe {
	p := &probe{done: make(chan struct{})}
	raw, err := dialRaw(ctx, e.config.Network, address, as)
	if err != nil {
		p.err = err
		close(p.done)
		return p
	}
	c := e.open(raw, tls.Client)
	running.Go(func() {
		defer close(p.done)
		defer c.close(errHungUp)
		defer context.AfterFunc(ctx, func() { c.abort(context.Cause(ctx)) })()
		_, p.err = e.dialer.handshake(c, route{node, laneControl})
		if p.err == nil {
			p.err = c.pingPadded()
		}
	})
	return p
}

// pingPadded is for a connection that carries nothing else.
func (c *conn) pingPadded() error {
	ping := frame{kind: kindRequest, op: opPing, body: [][]byte{make([]byte, probeSize)}}
	if err := ping.writeTo(c.tls); err != nil {
		return err
	}
	for {
		h, reply, err := c.readFrame(messageLimits)
		reply.Body.Release()
		if err != nil || h.kind != kindPong {
			return err
		}
	}
}
