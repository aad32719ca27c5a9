package wire

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// A peer that owes an answer is pinged after each silent beat, and given up
// after maxSilentBeats. Counting beats, not time, means that a node which was
// itself frozen does not blame its peers.
const (
	beat           = 500 * time.Millisecond
	maxSilentBeats = 6
)

var errSilent = fmt.Errorf("it has not answered for %v", maxSilentBeats*beat)

type result struct {
	reply Message
	err   error
}

// caller is the dialling side of a lane: it sends requests and awaits replies.
type caller struct {
	conn    *conn
	node    ids.Node
	doubt   func(ids.Node) // Has the path checked.
	active  chan struct{}  // Tells the watchdog that a call began.
	results sync.Pool      // Of empty channels for one result.

	mu      sync.Mutex
	lastID  uint64
	waiting map[uint64]chan result
}

func startCaller(c *conn, node ids.Node, doubt func(ids.Node), tasks *sync.WaitGroup) *caller {
	c.socket.outbox = newOutbox()
	k := &caller{conn: c, node: node, doubt: doubt, active: make(chan struct{}, 1), waiting: map[uint64]chan result{}}
	k.results.New = func() any { return make(chan result, 1) }
	tasks.Go(c.flush)
	tasks.Go(k.watch)
	tasks.Go(func() {
		c.close(k.readReplies())
		k.failAll()
	})
	return k
}

func (k *caller) call(ctx context.Context, f frame) (Message, error) {
	done := k.results.Get().(chan result)
	defer k.results.Put(done)
	var err error
	if f.id, err = k.register(done); err != nil {
		return Message{}, err
	}
	signal(k.active)
	k.conn.send(ctx, f)
	select {
	case r := <-done:
		return r.reply, r.err
	case <-ctx.Done():
		k.finish(f.id, result{err: ctx.Err()})
		r := <-done // A reply may have come first.
		return r.reply, r.err
	}
}

// register fails once the connection has ended, so failAll misses no call.
func (k *caller) register(done chan result) (uint64, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.conn.ctx.Err() != nil {
		return 0, unreachable(k.node, k.conn.err())
	}
	k.lastID++
	k.waiting[k.lastID] = done
	return k.lastID, nil
}

// finish gives a call its result, unless it has had one.
func (k *caller) finish(id uint64, r result) {
	k.mu.Lock()
	done := k.waiting[id]
	delete(k.waiting, id)
	k.mu.Unlock()
	if done == nil {
		r.reply.Body.Release()
		return
	}
	done <- r
}

func (k *caller) failAll() {
	k.mu.Lock()
	waiting := k.waiting
	k.waiting = nil
	k.mu.Unlock()
	for _, done := range waiting {
		done <- result{err: unreachable(k.node, k.conn.err())}
	}
}

func (k *caller) readReplies() error {
	for {
		h, m, err := k.conn.readFrame(messageLimits)
		if err != nil {
			return err
		}
		switch h.kind {
		case kindReply:
			k.finish(h.id, result{reply: m})
		case kindError:
			k.finish(h.id, result{err: &RemoteError{Message: string(m.Head)}})
		case kindPong:
		default:
			m.Body.Release()
			return h.unexpected()
		}
	}
}

// watch closes the connection if the peer falls silent. It has no timer while
// nothing is owed.
func (k *caller) watch() {
	for {
		select {
		case <-k.active:
			k.watchUntilIdle()
		case <-k.conn.ctx.Done():
			return
		}
	}
}

// watchUntilIdle goes on until the peer is heard even if every call has given
// up, or else calls with short deadlines would keep a dead connection for ever.
func (k *caller) watchUntilIdle() {
	ticker := time.NewTicker(beat)
	defer ticker.Stop()
	for silent := 0; silent < maxSilentBeats; {
		select {
		case <-ticker.C:
		case <-k.conn.ctx.Done():
			return
		}
		switch {
		case !k.conn.socket.heard.Swap(false):
			silent++
			k.conn.nudge(kindPing)
			if silent > 1 {
				k.doubt(k.node) // Not even a ping gets through.
			}
		case k.idle():
			return
		default:
			silent = 0
		}
	}
	k.conn.close(errSilent)
}

func (k *caller) idle() bool {
	select {
	case <-k.active: // A call that is not yet in waiting will signal again.
	default:
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return len(k.waiting) == 0
}
