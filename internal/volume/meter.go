package volume

import (
	"container/list"
	"context"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
	"github.com/kelpie/kelpie/internal/throttle"
)

const (
	// linger is how long a volume's traffic is remembered after its last
	// connection: several scrapes at the usual intervals.
	linger = 5 * time.Minute
	// maxLingering bounds how many closed volumes are remembered.
	maxLingering = 1024
)

// traffic is the requests to one volume and its snapshots, over all connections.
type traffic struct {
	throttle.Volume
	waits waits

	// The gateway's lock guards these.
	id          ids.Volume
	connections int
	closed      time.Time
	lingering   *list.Element
}

// note counts a request, unless it was cut off by the end of its connection. That is
// no fault of the volume's, and no client hears of it.
func note(ctx context.Context, r *meter.Requests, began meter.Instant, bytes int, err error) {
	if err == nil || ctx.Err() == nil {
		r.Note(began, bytes, err)
	}
}

// ledger holds the traffic of the volumes that are open, or lately were. The
// gateway's lock guards it.
type ledger struct {
	volumes   map[ids.Volume]*traffic
	lingering list.List     // Of *traffic, in the order that they closed.
	grown     chan struct{} // Hears of new connections.
}

func newLedger() *ledger {
	return &ledger{volumes: map[ids.Volume]*traffic{}, grown: make(chan struct{}, 1)}
}

func (l *ledger) open(volume ids.Volume) *traffic {
	t := l.volumes[volume]
	if t == nil {
		t = &traffic{id: volume}
		l.volumes[volume] = t
	} else if t.connections == 0 {
		l.lingering.Remove(t.lingering)
	}
	t.connections++
	select {
	case l.grown <- struct{}{}:
	default:
	}
	return t
}

func (l *ledger) close(t *traffic) {
	if t.connections--; t.connections == 0 {
		t.closed, t.lingering = time.Now(), l.lingering.PushBack(t)
		l.forget()
	}
}

func (l *ledger) opened() []*throttle.Volume {
	open := make([]*throttle.Volume, 0, len(l.volumes)-l.lingering.Len())
	for _, t := range l.volumes {
		if t.connections > 0 {
			open = append(open, &t.Volume)
		}
	}
	return open
}

func (l *ledger) forget() {
	for l.lingering.Len() > 0 {
		oldest, _ := l.lingering.Front().Value.(*traffic)
		if l.lingering.Len() <= maxLingering && time.Since(oldest.closed) < linger {
			return
		}
		l.lingering.Remove(oldest.lingering)
		delete(l.volumes, oldest.id)
	}
}

// Meters returns the counters of the volumes that are open through this gateway, or
// were within the last minutes. Some may have been deleted since. A volume's
// counters include the reads of its snapshots.
func (g *Gateway) Meters() map[ids.Volume]*meter.IO {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.traffic.forget()
	meters := make(map[ids.Volume]*meter.IO, len(g.traffic.volumes))
	for id, t := range g.traffic.volumes {
		meters[id] = &t.Meter
	}
	return meters
}
