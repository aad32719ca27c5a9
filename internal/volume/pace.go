package volume

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/throttle"
	"github.com/kelpie/kelpie/nbd"
)

var errOvertaken = fmt.Errorf("%w: another client took the volume while this one waited for a limit", nbd.ErrDisconnect)

// pacing is a device's place under its volume's limits. Pace is never called concurrently.
type pacing struct {
	gate   *throttle.Gate
	epoch  ids.Epoch // Of the next two.
	limits throttle.Limits
	claim  catalog.ClaimID
	waited bool // The present request has.
	wrote  bool // A write has been let in.

	overtaken atomic.Bool
}

// Pace implements nbd.Pacer. A request that waits here has not reached the writer,
// so a snapshot does not wait for it.
func (d *device) Pace(write bool, bytes int64) time.Duration {
	if state := d.session.gateway.state(); state.Epoch != d.pacing.epoch {
		if v := state.Volume(d.ref.Volume); v != nil {
			d.follow(v)
		}
		d.pacing.epoch = state.Epoch
	}
	p := &d.pacing
	wait := p.gate.Pace(p.limits, write, bytes)
	// The volume is not free until the requests of a client that has left have ended.
	// Each waits once, so that hanging up gains a client little.
	if wait > 0 && p.waited && d.connection.hungUp() {
		p.gate.Admit()
		wait = 0
	}
	p.waited, p.wrote = wait > 0, p.wrote || write && wait == 0
	return wait
}

// follow takes in a change of the catalog.
func (d *device) follow(v *catalog.Volume) {
	p := &d.pacing
	// Until it has the volume, nothing keeps out a later client. If this one has died
	// unnoticed, as it can on TCP, its writes must not land on top of the other's.
	if p.waited && !p.wrote && d.connection.unix == nil && v.LastWriter.Claim != p.claim {
		p.overtaken.Store(true)
	}
	p.limits, p.claim = throttle.Limits{Requests: v.Limits.IOPS, Bytes: v.Limits.Bandwidth}, v.LastWriter.Claim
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
