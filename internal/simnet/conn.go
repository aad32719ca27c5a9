package simnet

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// conn is one end of a connection.
type conn struct {
	id                          int
	net                         *Net
	addr                        string
	peer                        *conn
	in, out                     *pipe
	err                         error // Why this end is gone.
	readDeadline, writeDeadline time.Time
	abortive                    bool // Close resets the connection.
}

func (c *conn) Read(b []byte) (int, error) {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	for {
		if err := c.check("read", c.readDeadline); err != nil {
			return 0, err
		}
		n, next, end := c.in.read(b)
		switch {
		case n > 0 || len(b) == 0:
			return n, nil
		case errors.Is(end, io.EOF):
			return 0, io.EOF
		case end != nil:
			return 0, opError("read", c.peer.addr, end)
		}
		wait(&c.in.readable, next, c.readDeadline)
	}
}

func (c *conn) Write(b []byte) (written int, err error) {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	for {
		if err := c.check("write", c.writeDeadline); err != nil {
			return written, err
		}
		var resetDue time.Time
		if s := c.in.last(); errors.Is(s.end, syscall.ECONNRESET) {
			if s.arrived(time.Now()) {
				return written, opError("write", c.peer.addr, syscall.EPIPE)
			}
			resetDue = s.due
		}
		if n := min(len(b)-written, window-c.out.size); n > 0 {
			c.out.write(b[written : written+n])
			written += n
		}
		reset := c.peer.resetIfGone()
		if written == len(b) {
			return written, nil
		}
		if !reset {
			wait(&c.out.writable, resetDue, c.writeDeadline)
		}
	}
}

// resetIfGone answers bytes that reach an end which no longer exists, as its
// kernel would, and reports whether it did.
func (c *conn) resetIfGone() bool {
	if c.err == nil || c.in.size == 0 || c.in.link.cut || c.in.link.to.off ||
		errors.Is(c.out.last().end, syscall.ECONNRESET) {
		return false
	}
	c.out.finish(syscall.ECONNRESET)
	return true
}

func (c *conn) check(op string, deadline time.Time) error {
	switch {
	case c.err != nil:
		return opError(op, c.peer.addr, c.err)
	case !deadline.IsZero() && !time.Now().Before(deadline):
		return opError(op, c.peer.addr, os.ErrDeadlineExceeded)
	}
	return nil
}

func (c *conn) Close() error {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	if c.abortive && c.err == nil {
		c.out.discard()
		c.close(syscall.ECONNRESET)
	}
	c.close(io.EOF)
	return nil
}

// SetLinger with 0 makes Close drop what is unread and send a reset, as in TCP.
func (c *conn) SetLinger(seconds int) error {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	c.abortive = seconds == 0
	return nil
}

// close ends c, and tells the peer with end.
func (c *conn) close(end error) {
	if c.err == nil {
		c.out.finish(end)
		c.end(net.ErrClosed)
	}
}

// end makes c fail from now on. What it has written still travels.
func (c *conn) end(err error) {
	c.err = err
	c.in.discard()
	delete(c.net.conns, c.id)
	c.wake()
	c.peer.wake()
}

func (c *conn) wake() {
	c.in.readable.Broadcast()
	c.out.writable.Broadcast()
}

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *conn) SetReadDeadline(t time.Time) error  { return c.setDeadline(&c.readDeadline, t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.writeDeadline, t) }

func (c *conn) setDeadline(deadline *time.Time, t time.Time) error {
	c.net.mu.Lock()
	defer c.net.mu.Unlock()
	*deadline = t
	c.wake()
	return nil
}

func (c *conn) LocalAddr() net.Addr  { return address(c.addr) }
func (c *conn) RemoteAddr() net.Addr { return address(c.peer.addr) }
