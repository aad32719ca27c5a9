package nbd

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"sync"
	"time"
)

const (
	// clientReadAhead is also the most that is copied to a caller at a time.
	clientReadAhead = 256 << 10
	// closeTimeout bounds the wait for a server to finish and hang up.
	closeTimeout = 10 * time.Second
)

// link carries the calls of a Client. One goroutine sends and another receives.
// Neither does I/O on a caller's buffer, so a caller can leave at any moment.
type link struct {
	socket  net.Conn
	slots   chan struct{} // Holds a token for each call in flight.
	outbox  chan *call
	leaving chan struct{} // Closed when DISC is to be sent.
	gone    chan struct{} // Closed when err is set.
	running sync.WaitGroup
	leave   sync.Once
	told    bool // DISC was sent. The sender's own, until it has returned.

	mu     sync.Mutex
	calls  map[uint64]*call
	cookie uint64
	err    error
}

func newLink(socket, stream net.Conn, structured bool) *link {
	l := &link{
		socket:  socket,
		slots:   make(chan struct{}, maxRequests),
		outbox:  make(chan *call),
		leaving: make(chan struct{}),
		gone:    make(chan struct{}),
		calls:   map[uint64]*call{},
	}
	r := &receiver{link: l, in: bufio.NewReaderSize(stream, clientReadAhead), structured: structured}
	l.running.Go(func() { l.fail(r.run()) })
	l.running.Go(func() { l.send(newVectorWriter(stream)) })
	return l
}

// do sends c and waits for its reply.
func (l *link) do(ctx context.Context, c *call) error {
	if err := l.submit(ctx, c); err != nil {
		return err
	}
	defer c.abandon()
	select {
	case <-c.done:
		return c.err
	case <-ctx.Done():
		return ctx.Err()
	case <-l.gone:
	}
	select {
	case <-c.done: // The reply came just before the end.
		return c.err
	default:
		return l.err
	}
}

func (l *link) submit(ctx context.Context, c *call) error {
	if err := offerTo(ctx, l, l.slots, struct{}{}); err != nil {
		return err
	}
	c.done = make(chan struct{})
	if c.command == cmdWrite {
		c.payload = getBuffer(len(c.data))
		copy(c.payload.bytes, c.data)
	}
	err := offerTo(ctx, l, l.outbox, c)
	if err != nil {
		c.payload.release()
		<-l.slots
	}
	return err
}

// offerTo sends value on ch, unless ctx or l ends first.
func offerTo[T any](ctx context.Context, l *link, ch chan<- T, value T) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case ch <- value:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-l.gone:
		return l.err
	}
}

// send writes requests until the link ends or DISC has gone out.
func (l *link) send(out *vectorWriter) {
	head := make([]byte, 0, requestSize)
	for {
		var c *call
		select {
		case c = <-l.outbox:
			l.register(c)
		case <-l.leaving:
			c = &call{header: header{command: cmdDisc}}
		case <-l.gone:
			return
		}
		out.add(c.append(head))
		if c.payload != nil {
			out.add(c.payload.bytes)
		}
		err := out.flush()
		c.payload.release()
		if err != nil {
			l.fail(err)
			return
		}
		if l.told = c.command == cmdDisc; l.told {
			return
		}
	}
}

func (l *link) register(c *call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cookie++
	c.cookie = l.cookie
	l.calls[c.cookie] = c
}

func (l *link) find(cookie uint64) (*call, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c, ok := l.calls[cookie]
	if !ok {
		return nil, violation("a reply names request %d, which is not in flight", cookie)
	}
	return c, nil
}

func (l *link) finish(c *call) {
	l.mu.Lock()
	delete(l.calls, c.cookie)
	l.mu.Unlock()
	close(c.done)
	<-l.slots
}

// fail ends the link. The first cause is the one that callers see.
func (l *link) fail(cause error) {
	l.mu.Lock()
	first := l.err == nil
	if first {
		l.err = fmt.Errorf("%w from the NBD server: %w", ErrDisconnect, cause)
		close(l.gone)
	}
	l.mu.Unlock()
	if first {
		_ = l.socket.Close()
	}
}

func (l *link) close() error {
	l.leave.Do(func() { close(l.leaving) })
	select {
	case <-l.gone:
	case <-time.After(closeTimeout):
		l.fail(net.ErrClosed)
	}
	l.running.Wait()
	if !l.told {
		return l.err
	}
	return nil
}
