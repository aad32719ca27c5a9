package throttle

import (
	"math"
	"sync"
	"time"
)

// bucket is a token bucket that serves in order of arrival. A request goes when
// those before it are paid for, whatever it costs itself. The two sums only grow,
// so a place in the line stays good when the rate changes.
type bucket struct {
	mu           sync.Mutex
	rate         float64 // A second. 0 holds nothing back.
	earned, owed float64
	filled       time.Time
}

// fill brings the bucket up to now at its old rate, and gives it a new one. It
// saves no more than it earns in burst.
func (b *bucket) fill(now time.Time, rate float64, burst time.Duration) {
	full := b.owed + rate*burst.Seconds()
	if b.rate == 0 || rate == 0 {
		b.earned = full
	} else {
		b.earned = min(b.earned+b.rate*now.Sub(b.filled).Seconds(), full)
	}
	b.rate, b.filled = rate, now
}

// ticket is one connection's place in a bucket's line.
type ticket struct {
	bucket *bucket
	burst  time.Duration
	taken  bool
	// behind is what was owed when the request came, and cost what it added.
	behind, cost float64
}

// wait joins the line, unless the ticket is in it, and returns the time to its turn.
func (t *ticket) wait(rate, cost int64) time.Duration {
	b := t.bucket
	b.mu.Lock()
	defer b.mu.Unlock()
	b.fill(time.Now(), float64(rate), t.burst)
	if rate == 0 {
		return 0
	}
	if !t.taken {
		t.taken, t.behind, t.cost = true, b.owed, float64(cost)
		b.owed += t.cost
	}
	seconds := min(max(t.behind-b.earned, 0)/b.rate, longestWait.Seconds())
	return time.Duration(math.Ceil(seconds * float64(time.Second)))
}

// refund gives back the cost of a request that will never go.
func (t *ticket) refund() {
	if t.taken {
		t.bucket.mu.Lock()
		defer t.bucket.mu.Unlock()
		t.bucket.earned += t.cost
		t.taken = false
	}
}
