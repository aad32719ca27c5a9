// Package logqueue keeps a slow or stuck log from holding up those who write to it.
//
// Records wait in a bounded queue, from which one goroutine passes them on. When the
// queue is full, new records are dropped and counted. The count is logged in their
// place once the log takes records again.
package logqueue

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// capacity is how many records may wait: minutes' worth for a node in trouble.
const capacity = 4096

// Queue stands between loggers and the handler that writes their records.
type Queue struct {
	out  slog.Handler
	wake chan struct{}
	done chan struct{} // Closed once all that came before Close has been passed on.

	mu      sync.Mutex
	waiting []entry
	closed  bool
	state   State
}

// entry is a record, and the handler that has its logger's attributes.
type entry struct {
	out    slog.Handler
	record slog.Record
}

// State says how the log is doing.
type State struct {
	// WritingSince is when the write in progress began, or zero if there is none.
	WritingSince time.Time
	// Dropped counts the records that were lost and that the log has not been told of.
	Dropped int
	// Err is the error of the last write.
	Err error
}

// New starts a queue in front of out.
func New(out slog.Handler) *Queue {
	q := &Queue{out: out, wake: make(chan struct{}, 1), done: make(chan struct{})}
	go q.run()
	return q
}

// Logger returns a logger whose calls never wait for the log.
func (q *Queue) Logger() *slog.Logger { return slog.New(handler{q, q.out}) }

// State never waits for the log.
func (q *Queue) State() State {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.state
}

// Close waits up to limit for the queue to empty. Later records are discarded. A write
// that is stuck cannot be interrupted, so its goroutine may outlive the call.
func (q *Queue) Close(limit time.Duration) {
	q.mu.Lock()
	q.closed = true
	q.mu.Unlock()
	q.signal()
	select {
	case <-q.done:
	case <-time.After(limit):
	}
}

func (q *Queue) add(e entry) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.closed:
	case len(q.waiting) == capacity:
		q.state.Dropped++
	default:
		q.waiting = append(q.waiting, e)
		q.signal()
	}
}

func (q *Queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *Queue) run() {
	defer close(q.done)
	for range q.wake {
		q.mu.Lock()
		batch, dropped, closed := q.waiting, q.state.Dropped, q.closed
		q.waiting = nil
		q.mu.Unlock()

		for _, e := range batch {
			if q.write(e) != nil {
				q.countDropped(1)
			}
		}
		// The queue overflowed after it had taken this batch, so the gap is here.
		if dropped > 0 {
			q.reportDropped(dropped)
		}
		if closed {
			return
		}
	}
}

func (q *Queue) write(e entry) error {
	q.mu.Lock()
	q.state.WritingSince = time.Now()
	q.mu.Unlock()

	err := e.out.Handle(context.Background(), e.record)

	q.mu.Lock()
	defer q.mu.Unlock()
	q.state.WritingSince, q.state.Err = time.Time{}, err
	return err
}

func (q *Queue) reportDropped(count int) {
	notice := slog.NewRecord(time.Now(), slog.LevelWarn, "dropped log lines, because the log did not take them", 0)
	notice.AddAttrs(slog.Int("lines", count))
	if q.write(entry{q.out, notice}) == nil {
		q.countDropped(-count)
	}
}

func (q *Queue) countDropped(change int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.state.Dropped += change
}
