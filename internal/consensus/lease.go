package consensus

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// leaseUse is how much of a lease its holder uses. The rest allows for
	// clocks that run at different rates.
	leaseUse = leaseLength * 9 / 10
	// renewPause leaves time for one renewal to fail.
	renewPause = leaseUse / 3
	// leaseLinger is how long renewals go on after the last read.
	leaseLinger = 5 * time.Second
)

// lease is this node's lease. It is renewed only while it is wanted: without
// one, reads are confirmed with the other copies, which is merely slower.
//
// It is timed by a clock that counts sleep. A holder whose clock stood still would
// wake with a lease that the leader has long taken for expired.
type lease struct {
	clock  clock.Source
	until  atomic.Int64 // A time since boot.
	wanted atomic.Bool  // Set once wake has been signalled for this renewal.
	wake   chan struct{}

	mu      sync.Mutex
	revokes uint64
}

func newLease(c clock.Source) *lease { return &lease{clock: c, wake: make(chan struct{}, 1)} }

func (l *lease) held() bool {
	if !l.wanted.Load() {
		l.wanted.Store(true)
		signal(l.wake)
	}
	until := l.until.Load()
	return int64(l.clock.SinceBoot()) < until
}

// revoke drops the lease, and any that is on its way.
func (l *lease) revoke() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.revokes++
	l.until.Store(0)
}

// keep renews the lease through ask, which reports whether one was granted and
// the catalog has been applied up to the grant.
func (l *lease) keep(ctx context.Context, ask func(context.Context) bool) {
	for {
		select {
		case <-l.wake:
		case <-ctx.Done():
			return
		}
		for lastWanted := time.Now(); time.Since(lastWanted) < leaseLinger; {
			l.wanted.Store(false)
			began := time.Now()
			l.renew(ctx, ask)
			if !poll.Sleep(ctx, renewPause-time.Since(began)) {
				return
			}
			select {
			case <-l.wake:
				lastWanted = time.Now()
			default:
			}
		}
	}
}

func (l *lease) renew(ctx context.Context, ask func(context.Context) bool) {
	l.mu.Lock()
	revokes, asked := l.revokes, l.clock.SinceBoot()
	l.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, leaseUse)
	defer cancel()
	granted := ask(ctx)

	l.mu.Lock()
	defer l.mu.Unlock()
	if granted && l.revokes == revokes {
		l.until.Store(int64(asked + leaseUse))
	}
}
