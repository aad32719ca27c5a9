package wire

import (
	"cmp"
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

const errNoListener = busyError("it takes no streams at present")

// DialStream opens a plain stream to a node, on a connection of its own. At
// most one goroutine may read it, and one write it, at a time.
func (e *Endpoint) DialStream(ctx context.Context, to ids.Node) (net.Conn, error) {
	if e.ctx.Err() != nil {
		return nil, unreachable(to, errClosed)
	}
	dialing, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(e.ctx, cancel)()
	d := e.dialer.race(dialing, route{to, purposeStream}, e.pool.addresses(to))
	if d.err != nil {
		return nil, cmp.Or(ctx.Err(), d.err)
	}
	// A stream has no pings to show that it is wedged.
	overdue := time.AfterFunc(beat, func() { e.CheckPath(to) })
	context.AfterFunc(d.conn.ctx, func() { overdue.Stop() })
	return newStream(d.conn), nil
}

// Streams returns a listener for the streams that other nodes dial. They are
// turned away while there is none. Closing it closes nothing else.
func (e *Endpoint) Streams() net.Listener {
	l := &streamListener{streams: e.acceptor.streams}
	l.listeners.Add(1)
	l.open, l.cancel = context.WithCancel(e.ctx)
	return l
}

// stream is a connection as its user sees it.
type stream struct {
	net.Conn
	conn *conn
}

func newStream(c *conn) net.Conn { return &stream{Conn: c.tls, conn: c} }

func (s *stream) Close() error {
	s.conn.close(net.ErrClosed)
	return nil
}

// streams passes accepted streams to a listener.
type streams struct {
	*local
	incoming  chan *conn
	listeners atomic.Int32
}

func (s *streams) service(c *conn) (func() error, error) {
	if s.listeners.Load() == 0 {
		return nil, errNoListener
	}
	return func() error {
		select {
		case s.incoming <- c:
			return nil
		case <-c.ctx.Done():
			return c.err()
		case <-time.After(handshakeTimeout):
			return errors.New("nothing accepted the stream")
		}
	}, nil
}

type streamListener struct {
	*streams
	open   context.Context
	cancel context.CancelFunc
	closed atomic.Bool
}

func (l *streamListener) Accept() (net.Conn, error) {
	if l.open.Err() != nil {
		return nil, net.ErrClosed
	}
	select {
	case c := <-l.incoming:
		return newStream(c), nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

func (l *streamListener) Close() error {
	if !l.closed.Swap(true) {
		l.listeners.Add(-1)
		l.cancel()
	}
	return nil
}

func (l *streamListener) Addr() net.Addr { return advertised(l.config.Address) }

type advertised string

func (advertised) Network() string  { return "tcp" }
func (a advertised) String() string { return string(a) }
