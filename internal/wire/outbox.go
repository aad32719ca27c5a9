package wire

import (
	"context"
	"io"
	"net"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/buffer"
)

const (
	// maxBacklog is how much may wait for the socket before senders wait too.
	// One frame may overshoot it. The kernel's buffer keeps the link busy.
	maxBacklog = 1 << 20
	chunkSize  = 64 << 10
)

// outbox holds encrypted bytes on their way to the socket. A sender encrypts
// its whole frame into it, which never blocks. So no other goroutine sees the
// sender's memory, and a sender that gives up leaves no half frame behind.
type outbox struct {
	turn    chan struct{} // Held by the one sender that may write.
	filled  chan struct{} // Wakes the flusher.
	drained chan struct{} // Wakes the holder of the turn.
	backlog atomic.Int64

	mu     sync.Mutex
	chunks []*buffer.Buffer

	// These belong to the flusher, and are kept to save allocations.
	batch             []*buffer.Buffer
	vector, unwritten net.Buffers
}

func newOutbox() *outbox {
	return &outbox{turn: make(chan struct{}, 1), filled: make(chan struct{}, 1), drained: make(chan struct{}, 1)}
}

// enter waits for the turn and for room, and reports whether it got them
// before either channel was closed.
func (o *outbox) enter(cancelled, closed <-chan struct{}) bool {
	select {
	case o.turn <- struct{}{}: // The usual case, and far cheaper than the full select.
	default:
		select {
		case o.turn <- struct{}{}:
		case <-cancelled:
			return false
		case <-closed:
			return false
		}
	}
	for o.backlog.Load() >= maxBacklog {
		select {
		case <-o.drained:
			continue
		case <-cancelled:
		case <-closed:
		}
		<-o.turn
		return false
	}
	return true
}

// tryEnter is enter without the waiting.
func (o *outbox) tryEnter() bool {
	if o.backlog.Load() >= maxBacklog {
		return false
	}
	select {
	case o.turn <- struct{}{}:
		return true
	default:
		return false
	}
}

// leave gives up the turn, and has what was written sent.
func (o *outbox) leave() {
	<-o.turn
	signal(o.filled)
}

func (o *outbox) append(p []byte) {
	o.backlog.Add(int64(len(p)))
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(p) > 0 {
		if len(o.chunks) == 0 || len(o.chunks[len(o.chunks)-1].Bytes) == chunkSize {
			chunk := buffer.Get(chunkSize)
			chunk.Bytes = chunk.Bytes[:0]
			o.chunks = append(o.chunks, chunk)
		}
		last := o.chunks[len(o.chunks)-1]
		n := min(len(p), chunkSize-len(last.Bytes))
		last.Bytes, p = append(last.Bytes, p[:n]...), p[n:]
	}
}

// flush writes to w whatever arrives, until that fails or ctx ends.
func (o *outbox) flush(ctx context.Context, w io.Writer) error {
	for {
		select {
		case <-o.filled:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if o.backlog.Load() < chunkSize {
			runtime.Gosched() // Senders that are ready to run may share this system call.
		}
		if err := o.writeBatch(w); err != nil {
			return err
		}
	}
}

func (o *outbox) writeBatch(w io.Writer) error {
	o.mu.Lock()
	o.batch, o.chunks = o.chunks, o.batch[:0]
	o.mu.Unlock()
	if len(o.batch) == 0 {
		return nil
	}
	o.vector = o.vector[:0]
	for _, chunk := range o.batch {
		o.vector = append(o.vector, chunk.Bytes)
	}
	o.unwritten = o.vector
	n, err := o.unwritten.WriteTo(w)
	for _, chunk := range o.batch {
		chunk.Release()
	}
	clear(o.batch)
	o.backlog.Add(-n)
	signal(o.drained)
	return err
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
