package nbd

import (
	"bufio"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// readAhead takes several small requests in one read. Larger payloads go
	// straight to their buffers.
	readAhead = 32 << 10

	// probeInterval is how often a paused reader looks whether its client is
	// still there, and probeTimeout is how long it looks.
	probeInterval = 250 * time.Millisecond
	probeTimeout  = time.Millisecond
)

// transmission serves the requests of one connection. One goroutine reads and
// admits them, and workers run and answer them.
type transmission struct {
	terms
	conn    *conn
	in      *bufio.Reader
	window  *window
	workers *workers
	replies *replies
	leaving atomic.Bool // The client has sent DISC.
}

func newTransmission(c *conn, agreed terms, memory *sharedMemory) *transmission {
	t := &transmission{terms: agreed, conn: c, in: bufio.NewReaderSize(c.stream, readAhead)}
	t.window = newWindow(memory, t.probe)
	t.workers = newWorkers(t.handle)
	t.replies = &replies{out: newVectorWriter(c.stream), sent: t.window.release, failed: t.sendFailed}
	return t
}

// run returns when every request has, and reports whether the client sent DISC.
func (t *transmission) run() (clean bool) {
	for !t.leaving.Load() && t.conn.reading.Err() == nil {
		// An error after reading was stopped is only the interruption.
		if err := t.receive(); err != nil && t.conn.reading.Err() == nil {
			t.conn.abort(err)
		}
	}
	t.workers.close()
	return t.leaving.Load()
}

// receive reads one request and starts it.
func (t *transmission) receive() error {
	h, err := t.readHeader()
	if err != nil {
		return err
	}
	if h.command == cmdDisc {
		t.leaving.Store(true)
		return nil
	}
	size, refused := 0, t.validate(h)
	if refused == nil {
		if err := t.pace(h); err != nil {
			return err
		}
		size = t.payloadSize(h)
	}
	r, err := t.window.admit(t.conn.reading, size)
	if err != nil {
		return err
	}
	r.header, r.refused = h, refused
	if size > r.cost && h.command == cmdRead {
		return t.readInPieces(r)
	}
	if size > r.cost && h.command == cmdWrite {
		return t.writeInPieces(r)
	}
	if h.command == cmdWrite {
		if err := t.readPayload(r); err != nil {
			t.window.release(r)
			return err
		}
	}
	t.workers.start(r)
	return nil
}

func (t *transmission) readHeader() (header, error) {
	b, err := t.in.Peek(requestSize)
	if err != nil {
		return header{}, err
	}
	h, err := parseHeader(b)
	if err != nil {
		return h, err
	}
	if h.command == cmdWrite && h.length > maxPayload {
		return h, violation("a write of %d bytes passes the limit of %d", h.length, maxPayload)
	}
	_, err = t.in.Discard(requestSize)
	return h, err
}

func (t *transmission) payloadSize(h header) int {
	switch h.command {
	case cmdRead, cmdWrite:
		return int(h.length)
	case cmdBlockStatus:
		return len(t.contexts) * maxStatusChunk
	}
	return 0
}

func (t *transmission) readPayload(r *request) error {
	if r.payload == nil { // It is refused, but the stream must stay in step.
		_, err := t.in.Discard(int(r.length))
		return err
	}
	_, err := io.ReadFull(t.in, r.payload.bytes)
	return err
}

// probe returns an error if the connection has broken behind the requests that
// wait to be read. It sees past readAhead bytes of them, and past any number if a
// Unix socket was closed or a TCP connection was reset.
func (t *transmission) probe() error {
	socket := t.conn.socket
	if err := socket.SetReadDeadline(time.Now().Add(probeTimeout)); err != nil {
		return t.unlessLeaving(err)
	}
	_, err := t.in.Peek(readAhead)
	if _, ok := socket.(syscall.Conn); ok && err == nil {
		_, err = socket.Write(nil) // It sends nothing, but fails if the peer has closed.
	}
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		err = socket.SetReadDeadline(time.Time{})
	}
	if stopped := t.conn.reading.Err(); stopped != nil {
		return stopped // Its deadline may just have been overwritten.
	}
	return t.unlessLeaving(err)
}

// unlessLeaving returns err, unless the last thing that was read ahead is a DISC.
func (t *transmission) unlessLeaving(err error) error {
	if b, _ := t.in.Peek(t.in.Buffered()); len(b) >= requestSize {
		if last, bad := parseHeader(b[len(b)-requestSize:]); bad == nil && last.command == cmdDisc {
			return nil
		}
	}
	return err
}

// sendFailed breaks the connection, unless the client has sent DISC: it may then
// leave without its replies, and its requests must still run.
func (t *transmission) sendFailed(err error) {
	if !t.leaving.Load() {
		t.conn.abort(err)
	}
}
