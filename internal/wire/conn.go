package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"
)

var errHungUp = errors.New("it closed the connection")

// Channel is the part of *tls.Conn that a connection uses.
type Channel interface {
	net.Conn
	Handshake() error
	ConnectionState() tls.ConnectionState
}

// OwnChannel is a net.Conn that brings its own stand-in for TLS. Only the
// simulator has such, so nothing that a peer sends can turn TLS off.
type OwnChannel interface {
	Channel(socket net.Conn, own []tls.Certificate) Channel
}

// conn is one TLS connection, from before its handshake to its end.
type conn struct {
	id      uint64 // Its key in the roster.
	socket  socket
	tls     Channel
	decoder decoder
	opened  time.Time
	ctx     context.Context // Ends with the connection; its cause says why.
	cancel  context.CancelCauseFunc
}

// newConn wraps raw, with tls.Client or tls.Server for side.
func newConn(raw net.Conn, t *traffic, side func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) *conn {
	c := &conn{socket: socket{Conn: raw, traffic: t}, opened: time.Now()}
	if simulated, ok := raw.(OwnChannel); ok {
		c.tls = simulated.Channel(&c.socket, config.Certificates)
	} else {
		c.tls = side(&c.socket, config)
	}
	c.decoder.r = c.tls
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c
}

// close ends the connection, and the first cause is the one that is kept.
// It closes the socket alone: closing TLS would write, and so could block.
func (c *conn) close(cause error) {
	if errors.Is(cause, io.EOF) || errors.Is(cause, io.ErrUnexpectedEOF) {
		cause = errHungUp
	}
	c.cancel(cause)
	_ = c.socket.Close()
}

// abort is close for a connection that may be wedged. It sends a reset, since an orderly
// end would wait behind the segment that is stuck, and the peer would never hear of it.
func (c *conn) abort(cause error) {
	if tcp, ok := c.socket.Conn.(interface{ SetLinger(seconds int) error }); ok {
		_ = tcp.SetLinger(0) // It fails only if the connection is closed.
	}
	c.close(cause)
}

// err returns why the connection ended, or nil if it has not.
func (c *conn) err() error { return context.Cause(c.ctx) }

// setTimeout bounds all reads and writes from now on. Zero lifts the bound.
func (c *conn) setTimeout(d time.Duration) {
	var deadline time.Time
	if d > 0 {
		deadline = time.Now().Add(d)
	}
	_ = c.socket.SetDeadline(deadline) // If it is closed, the next read says so.
}

// flush empties the outbox for as long as the connection lasts.
func (c *conn) flush() { c.close(c.socket.outbox.flush(c.ctx, c.socket.Conn)) }

// send queues all of f, or none of it if ctx or the connection ends first.
func (c *conn) send(ctx context.Context, f frame) {
	if c.socket.outbox.enter(ctx.Done(), c.ctx.Done()) {
		c.queue(f)
	}
}

// nudge sends a ping or a pong, unless other frames are in its way. Those
// serve the same purpose.
func (c *conn) nudge(k kind) {
	if c.socket.outbox.tryEnter() {
		c.queue(frame{kind: k})
	}
}

func (c *conn) queue(f frame) {
	defer c.socket.outbox.leave()
	if err := f.writeTo(c.tls); err != nil {
		c.close(err)
	}
}

// readMessage reads the rest of the frame that h starts.
func (c *conn) readMessage(h header, progress func()) (Message, error) {
	c.socket.bulk = h.body >= chunkSize
	defer func() { c.socket.bulk = false }()
	return c.decoder.message(h, progress)
}

// readFrame reads a whole frame.
func (c *conn) readFrame(l limits) (header, Message, error) {
	h, err := c.decoder.header(l)
	if err != nil {
		return header{}, Message{}, err
	}
	m, err := c.readMessage(h, nil)
	return h, m, err
}
