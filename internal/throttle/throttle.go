// Package throttle decides when a gateway lets a request in: it holds volumes to
// their limits, and shares the gateway between them. It does no I/O and never waits.
package throttle

import (
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/meter"
)

const (
	// limitBurst is how much of a limit a volume saves up while it is below it.
	// It adds less than a tenth to any three seconds.
	limitBurst = 250 * time.Millisecond
	// shareBurst only makes up for timers that fire late.
	shareBurst = 20 * time.Millisecond
	// longestWait is how soon a waiting request learns of a change.
	longestWait = 100 * time.Millisecond
)

// Limits are rates a second. 0 is no limit.
type Limits struct{ Requests, Bytes int64 }

// Volume is what the connections to one volume share. The zero value is ready.
type Volume struct {
	// Meter must count the requests that end. An Arbiter goes by it.
	Meter meter.IO

	// Snapshots have buckets apart, so that a guest does not wait in line with its backup.
	own, snapshots struct{ requests, bytes, share bucket }
	// atLimit is set when a request waits for a limit.
	atLimit atomic.Bool

	// allowance is the cost a second that an Arbiter holds the volume to, or 0.
	allowance atomic.Int64
	usage     usage
}

// Gate lets in the requests of one connection, one at a time.
type Gate struct {
	volume                 *Volume
	requests, bytes, share ticket
	// engaged says that the buckets had a rate at the last call, and so must be
	// told if they have none now.
	engaged bool
}

// Gate returns the gate of a new connection to the volume, or to a snapshot of it.
func (v *Volume) Gate(snapshot bool) *Gate {
	buckets := &v.own
	if snapshot {
		buckets = &v.snapshots
	}
	return &Gate{
		volume:   v,
		requests: ticket{bucket: &buckets.requests, burst: limitBurst},
		bytes:    ticket{bucket: &buckets.bytes, burst: limitBurst},
		share:    ticket{bucket: &buckets.share, burst: shareBurst},
	}
}

// Pace returns 0 if a request may go. Otherwise the request keeps its place in
// line, and the caller asks again after that long. While nothing holds the volume
// back, it takes no lock and reads no clock.
func (g *Gate) Pace(limits Limits, write bool, bytes int64) time.Duration {
	allowance := g.volume.allowance.Load()
	engaged := limits != Limits{} || allowance != 0
	if !engaged && !g.engaged {
		return 0
	}
	g.engaged = engaged
	wait := max(g.requests.wait(limits.Requests, 1), g.bytes.wait(limits.Bytes, bytes))
	if wait > 0 {
		g.volume.atLimit.Store(true)
	}
	if wait = max(wait, g.share.wait(allowance, cost(write, 1, bytes))); wait == 0 {
		g.Admit()
	}
	return wait
}

// Admit lets the request that waits go now. Those after it pay its cost.
func (g *Gate) Admit() { g.requests.taken, g.bytes.taken, g.share.taken = false, false, false }

// Close withdraws the request that waits, if one does.
func (g *Gate) Close() {
	g.requests.refund()
	g.bytes.refund()
	g.share.refund()
}
