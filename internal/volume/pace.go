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
	// What a client sent before its goodbye must still run, and until then the volume
	// is not free. Each request waits once, so that hanging up gains a client little.
	if wait > 0 && d.waited && d.connection.hungUp() {
		d.gate.Admit()
		wait = 0
	}
	d.waited = wait > 0
	return wait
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
