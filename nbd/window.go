package nbd

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// maxRequests is the depth of Linux's client, the deepest of the common ones.
	maxRequests = 128
	// maxConnBytes lets one largest request travel while another is being served.
	maxConnBytes = 2 * maxPayload
	// leastShare is enough to keep one stream busy.
	leastShare = 2 << 20
	// ownBytes keeps a connection's small requests moving whatever the others do.
	ownBytes = 256 << 10
	// sharedBytes bounds the payloads of a whole server, beyond ownBytes.
	sharedBytes = 1 << 30
)

// source is the allowance that a payload is counted against.
type source int

const (
	ownMemory source = iota
	ampleMemory
	reserveMemory
)

// sharedMemory is the allowance of a whole server, in two halves.
//
// Any request may take ample memory, and keep it however long its client stalls:
// a paused guest should not lose its disk. When that half is gone, a connection gets
// at most leastShare of the reserve, and when that is gone too, it has ownBytes. A
// request that does not fit is served in pieces. So no connection ever waits for
// memory that another holds.
type sharedMemory struct {
	ample, reserve *semaphore.Weighted
	// The bytes that are held of both halves, and by how many connections.
	lent, borrowers atomic.Int64
}

func newSharedMemory(bytes int64) *sharedMemory {
	return &sharedMemory{ample: semaphore.NewWeighted(bytes / 2), reserve: semaphore.NewWeighted(bytes / 2)}
}

// allows reports whether a connection that has borrowed some may add cost to it. Once all
// have what one alone may have, they divide that: more can as well wait at the clients.
func (m *sharedMemory) allows(borrowed, cost int) bool {
	share := max(maxConnBytes/int(max(m.borrowers.Load(), 1)), leastShare)
	return int(m.lent.Load())+cost <= maxConnBytes || borrowed+cost <= share
}

// window bounds the requests of a connection, from their arrival until their
// replies are sent. Only the reader admits; anyone may release.
type window struct {
	shared *sharedMemory
	probe  func() error  // Is called now and then during a wait, and can end it.
	room   chan struct{} // Hears of releases.
	timer  *time.Timer

	mu       sync.Mutex
	requests int
	own      int
	borrowed int
	free     []*request
}

func newWindow(shared *sharedMemory, probe func() error) *window {
	timer := time.NewTimer(probeInterval)
	timer.Stop()
	return &window{shared: shared, probe: probe, room: make(chan struct{}, 1), timer: timer}
}

// admit waits for room, and returns a request with a payload of size bytes. If the
// server is short of memory the payload is smaller, and the request is then the only
// one in the window.
func (w *window) admit(ctx context.Context, size int) (*request, error) {
	cost := 0
	if size > 0 {
		cost = bufferCost(size)
	}
	r := w.tryAdmit(cost)
	for r == nil {
		if err := w.awaitRelease(ctx); err != nil {
			return nil, err
		}
		r = w.tryAdmit(cost)
	}
	if size > 0 {
		r.payload = getBuffer(min(size, r.cost))
	}
	return r, nil
}

// tryAdmit returns nil if the connection must wait for its own earlier requests.
func (w *window) tryAdmit(cost int) *request {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.requests == maxRequests || w.own+w.borrowed+cost > maxConnBytes:
		return nil
	case w.own+cost <= ownBytes:
		return w.take(cost, ownMemory)
	case w.borrowed > 0 && !w.shared.allows(w.borrowed, cost):
		return nil
	case w.shared.ample.TryAcquire(int64(cost)):
		return w.take(cost, ampleMemory)
	case w.borrowed+cost <= leastShare && w.shared.reserve.TryAcquire(int64(cost)):
		return w.take(cost, reserveMemory)
	case w.requests > 0:
		return nil
	case cost > leastShare && w.shared.reserve.TryAcquire(leastShare):
		return w.take(leastShare, reserveMemory)
	default:
		return w.take(ownBytes, ownMemory)
	}
}

// take needs w.mu.
func (w *window) take(cost int, from source) (r *request) {
	w.requests++
	w.count(cost, from)
	if last := len(w.free) - 1; last >= 0 {
		r, w.free = w.free[last], w.free[:last]
	} else {
		r = new(request)
	}
	r.cost, r.source = cost, from
	return r
}

// count notes bytes that were taken, or given back if negative. It needs w.mu.
func (w *window) count(bytes int, from source) {
	if from == ownMemory {
		w.own += bytes
		return
	}
	w.shared.lent.Add(int64(bytes))
	if w.borrowed == 0 {
		w.shared.borrowers.Add(1)
	}
	if w.borrowed += bytes; w.borrowed == 0 {
		w.shared.borrowers.Add(-1)
	}
}

func (w *window) awaitRelease(ctx context.Context) error {
	w.timer.Reset(probeInterval)
	defer w.timer.Stop()
	select {
	case <-w.room:
		return nil
	case <-w.timer.C:
		return w.probe()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// release ends r, which must not be used again.
func (w *window) release(r *request) {
	r.payload.release()
	w.mu.Lock()
	switch r.source {
	case ownMemory:
	case ampleMemory:
		w.shared.ample.Release(int64(r.cost))
	case reserveMemory:
		w.shared.reserve.Release(int64(r.cost))
	}
	w.requests--
	w.count(-r.cost, r.source)
	*r = request{head: r.head[:0]}
	w.free = append(w.free, r)
	w.mu.Unlock()
	select {
	case w.room <- struct{}{}:
	default:
	}
}
