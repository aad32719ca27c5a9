package volume

import (
	"context"
	"time"

	"github.com/kelpie/kelpie/internal/throttle"
)

// Pace implements nbd.Pacer. A request that waits here has not reached the writer,
// so a snapshot does not wait for it.
func (d *device) Pace(write bool, bytes int64) time.Duration {
	if state := d.session.gateway.state(); state.Epoch != d.limitsAt {
		if v := state.Volume(d.ref.Volume); v != nil {
			d.limits = throttle.Limits{Requests: v.Limits.IOPS, Bytes: v.Limits.Bandwidth}
		}
		d.limitsAt = state.Epoch
	}
	wait := d.gate.Pace(d.limits, write, bytes)
	if wait > 0 && d.mustNotWait(write) {
		d.gate.Admit()
		wait = 0
	}
	d.waited = wait > 0
	return wait
}

// mustNotWait reports whether a request goes now, and leaves its cost to the next.
func (d *device) mustNotWait(write bool) bool {
	// Until it has the volume, nothing keeps out a later client. If this one then died
	// unnoticed, its write would land on top of the other's.
	if write && d.session.held.Load() == nil {
		return true
	}
	// The volume is not free until the requests of a client that has left have ended.
	// Each waits once, so that hanging up gains a client little.
	return d.waited && d.connection.hungUp()
}

// awaitShare makes a load's write give way to guests, as a client's would. Limits
// are not for the operator's own work.
func (d *device) awaitShare(ctx context.Context, bytes int) error {
	gate := d.traffic.Gate(false)
	defer gate.Close()
	for {
		wait := gate.Pace(throttle.Limits{}, true, int64(bytes))
		if wait == 0 {
			return nil
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// share shares the gateway between its open volumes. It sleeps while there are
// fewer than two.
func (g *Gateway) share() {
	var arbiter throttle.Arbiter
	for {
		g.mu.Lock()
		open := g.traffic.opened()
		g.mu.Unlock()
		next := arbiter.Step(open)
		var due <-chan time.Time
		var crowded <-chan struct{}
		if len(open) > 1 {
			due = time.After(next)
		} else {
			crowded = g.traffic.grown
		}
		select {
		case <-due:
		case <-crowded:
		case <-g.ctx.Done():
			return
		}
	}
}
