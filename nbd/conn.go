package nbd

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"
)

// Reasons for the server to end a connection.
var (
	errShutdown         = errors.New("the server is shutting down")
	errHandshakeTimeout = errors.New("the handshake took too long")
)

// longAgo is a deadline that interrupts I/O at once.
var longAgo = time.Unix(1, 0)

// conn is the life of one accepted connection.
//
// Ending it only interrupts its I/O. The socket is closed last, so a client that
// sees the close and reconnects cannot be overtaken by its own old requests.
type conn struct {
	socket net.Conn
	stream net.Conn // The socket, or TLS over it.

	ctx         context.Context // Of the requests. Ends when nothing more may be answered.
	cancel      context.CancelCauseFunc
	reading     context.Context // Ends when no more requests may start.
	stopReading context.CancelFunc

	transmitting atomic.Bool
	closed       chan struct{}
}

func newConn(socket net.Conn) *conn {
	c := &conn{socket: socket, stream: socket, closed: make(chan struct{})}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.reading, c.stopReading = context.WithCancel(c.ctx)
	return c
}

// serve returns, when the device is closed, what broke the connection if anything did.
func (c *conn) serve(h *handshake, timeout time.Duration, memory *sharedMemory) error {
	timer := time.AfterFunc(timeout, func() { c.abort(errHandshakeTimeout) })
	err := h.run(c.ctx)
	timer.Stop()
	c.stream = h.stream

	clean := false
	if err == nil {
		c.transmitting.Store(true)
		clean = newTransmission(c, h.terms, memory).run()
	} else if !errors.Is(err, errAborted) {
		c.abort(err)
	}
	if h.device != nil {
		h.closeDevice(h.device, clean)
	}
	return context.Cause(c.ctx)
}

// drain lets the requests in flight finish, and no more start.
func (c *conn) drain() {
	c.stopReading()
	if !c.transmitting.Load() {
		c.abort(errShutdown)
	}
	_ = c.socket.SetReadDeadline(longAgo) // It fails only if the socket is closed.
}

// abort cancels the requests in flight and leaves them unanswered.
func (c *conn) abort(cause error) {
	c.cancel(cause)
	_ = c.socket.SetDeadline(longAgo) // It fails only if the socket is closed.
}

func (c *conn) close() {
	if c.ctx.Err() == nil {
		_ = c.stream.Close() // TLS says goodbye, which can take a while.
	} else {
		_ = c.socket.Close()
	}
	c.cancel(net.ErrClosed)
	close(c.closed)
}

// routine reports whether an ending deserves no warning.
func routine(cause error) bool {
	return cause == nil || errors.Is(cause, io.EOF) || errors.Is(cause, errShutdown)
}
