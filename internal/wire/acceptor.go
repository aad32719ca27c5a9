package wire

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// maxHandshakes bounds the descriptors that strangers can hold. More
	// connections wait in the kernel's queue.
	maxHandshakes = 64
	// acceptPause lets a shortage of descriptors pass.
	acceptPause = 100 * time.Millisecond
	// maxReason keeps a refusal, which may quote a stranger, within a hello.
	maxReason = 500
	// warnInterval keeps a peer that retries from filling the log.
	warnInterval = 10 * time.Second
)

// busyError turns a peer away for now.
type busyError string

func (e busyError) Error() string { return string(e) }

// acceptor takes connections from the listener, and hands each to its service.
type acceptor struct {
	*local
	pool       *pool
	server     *server
	streams    *streams
	handshakes *semaphore.Weighted
	enrolments *semaphore.Weighted
	warnings   *rate.Limiter
}

func newAcceptor(l *local, h handlers, p *pool) *acceptor {
	return &acceptor{
		local:      l,
		pool:       p,
		server:     newServer(l, h),
		streams:    &streams{local: l, incoming: make(chan *conn)},
		handshakes: semaphore.NewWeighted(maxHandshakes),
		enrolments: semaphore.NewWeighted(maxEnrolments),
		warnings:   rate.NewLimiter(rate.Every(warnInterval), 3),
	}
}

func (a *acceptor) run() {
	for a.handshakes.Acquire(a.ctx, 1) == nil {
		raw, err := a.config.Listener.Accept()
		if err == nil {
			a.tasks.Go(func() { a.serve(a.open(raw, tls.Server)) })
			continue
		}
		a.handshakes.Release(1)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		a.warn("cannot accept connections from other nodes", "error", err)
		select {
		case <-time.After(acceptPause):
		case <-a.ctx.Done():
		}
	}
}

func (a *acceptor) serve(c *conn) {
	service, err := a.handshake(c)
	a.handshakes.Release(1)
	if err == nil {
		err = service()
	}
	if err != nil {
		c.close(err)
	}
	if refused := (*RefusedError)(nil); errors.As(err, &refused) {
		a.warn("refused a connection", "from", c.socket.RemoteAddr(), "reason", refused.Reason)
	} else if errors.Is(err, errMalformed) {
		a.warn("dropped a connection", "from", c.socket.RemoteAddr(), "error", err)
	}
}

// handshake returns what serves c from here on.
func (a *acceptor) handshake(c *conn) (service func() error, err error) {
	if err := c.tls.Handshake(); err != nil {
		return nil, err
	}
	peer, err := c.readHello()
	if err != nil {
		return nil, err
	}
	answer := newHello("", a.Address())
	service, err = a.choose(c, peer)
	if busy := busyError(""); errors.As(err, &busy) {
		answer.Busy = err.Error()
	} else if err != nil {
		answer.Refused = fmt.Sprintf("%.*v", maxReason, err)
		err = &RefusedError{Reason: answer.Refused}
	}
	// If this fails so does the service, which then gives back what it holds.
	if err := c.writeHello(answer); err != nil {
		c.close(err)
	}
	c.setTimeout(0)
	return service, err
}

func (a *acceptor) choose(c *conn, peer hello) (service func() error, err error) {
	if _, err := newHello("", "").agree(peer); err != nil {
		return nil, err
	}
	if peer.Purpose == purposeEnroll {
		return a.enrolment(c)
	}
	node, err := a.authenticate(c)
	if err != nil {
		return nil, err
	}
	a.pool.greeted(node, hint{peer.Address, c.opened})
	if peer.Purpose == purposeStream {
		return a.streams.service(c)
	}
	if a.server.budgets[peer.Purpose] == nil {
		return nil, fmt.Errorf("connections for %.32q are not known to this release", peer.Purpose)
	}
	return func() error { return a.server.serve(c, route{node, peer.Purpose}) }, nil
}

func (a *acceptor) authenticate(c *conn) (ids.Node, error) {
	peer, err := a.roster.identify(c)
	if err != nil {
		return 0, err
	}
	return peer.Node, a.roster.approve(c, peer)
}

func (a *acceptor) warn(message string, args ...any) {
	if a.ctx.Err() == nil && a.warnings.Allow() {
		a.config.Log.Warn(message, args...)
	}
}
