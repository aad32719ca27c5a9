// Package meter counts requests and times them, with no lock or allocation.
package meter

import (
	"math/bits"
	"sync/atomic"
	"time"
)

const (
	// Buckets is how many classes of latency there are. Each is twice as wide
	// as the one before, and the last has no bound.
	Buckets  = 20
	quickest = 64 * time.Microsecond
)

// Bound returns the longest latency that is counted in a bucket but the last.
func Bound(bucket int) time.Duration { return quickest << bucket }

// Instant is a reading of the monotonic clock.
type Instant time.Duration

var origin = time.Now()

// Now costs half of time.Now, which reads the wall clock too.
func Now() Instant { return Instant(time.Since(origin)) }

// IO counts the requests of one volume or disk.
type IO struct{ Read, Write Requests }

// Requests counts requests of one kind. The zero value is ready.
type Requests struct {
	bytes, errors, nanoseconds atomic.Int64
	buckets                    [Buckets]atomic.Int64
}

// Note counts a request that has just ended. A failed one moved no bytes.
func (r *Requests) Note(began Instant, bytes int, err error) {
	took := max(time.Duration(Now()-began), 1)
	r.nanoseconds.Add(int64(took))
	r.buckets[min(bits.Len64(uint64((took-1)/quickest)), Buckets-1)].Add(1)
	if err != nil {
		r.errors.Add(1)
	} else {
		r.bytes.Add(int64(bytes))
	}
}

// Reading is what Requests has counted so far.
type Reading struct {
	Count, Bytes, Errors int64
	Time                 time.Duration
	Buckets              [Buckets]int64 // Each request is in one.
}

// Load returns the counts, in which a request that is ending may be in part.
func (r *Requests) Load() Reading {
	reading := Reading{Bytes: r.bytes.Load(), Errors: r.errors.Load(), Time: time.Duration(r.nanoseconds.Load())}
	for i := range r.buckets {
		reading.Buckets[i] = r.buckets[i].Load()
		reading.Count += reading.Buckets[i]
	}
	return reading
}
