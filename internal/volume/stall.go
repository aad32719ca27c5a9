package volume

import (
	"cmp"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
)

const (
	// stallAfter is how long a request may wait for the cluster before status reports it.
	stallAfter = 5 * time.Second
	// tickLength is how exactly a wait is timed. It is never taken for shorter than it is.
	tickLength = 250 * time.Millisecond
	waitSlots  = 64
)

// Stall is a volume with requests that have waited for the cluster for 5 s or more.
type Stall struct {
	Volume ids.Volume
	// Waited is the longest of the waits.
	Waited time.Duration
	// Claiming is set if a write waits for the catalog to make its client the writer.
	Claiming bool
}

// Stalls returns the volumes whose requests have waited too long at this gateway, in
// order. Time spent waiting for a limit or for another writer does not count.
func (g *Gateway) Stalls() (stalls []Stall) {
	now := meter.Now()
	g.mu.Lock()
	defer g.mu.Unlock()
	for id, t := range g.traffic.volumes {
		waited := t.waits.longest(now)
		if waited >= stallAfter {
			stalls = append(stalls, Stall{Volume: id, Waited: waited, Claiming: t.waits.claiming.Load() > 0})
		}
	}
	slices.SortFunc(stalls, func(a, b Stall) int { return cmp.Compare(a.Volume, b.Volume) })
	return stalls
}

// waits knows how old the oldest of a volume's requests is. Every request passes
// through it, so it takes no lock, allocates nothing and runs no timer.
//
// Requests are counted in a ring, in the slot of the tick in which they began. A slot
// has that tick in its upper half and the count in its lower. If the ring comes round
// to a slot that is still in use, newcomers share the age of those already in it.
type waits struct {
	slots    [waitSlots]atomic.Uint64
	claiming atomic.Int32 // How many requests wait to become the writer.
}

func tickOf(at meter.Instant) uint32 { return uint32(time.Duration(at) / tickLength) }

// start begins to time a request. The caller must stop the stopwatch.
func (w *waits) start(now meter.Instant) stopwatch {
	s := stopwatch{waits: w}
	s.resume(now)
	return s
}

func (w *waits) longest(now meter.Instant) time.Duration {
	var ticks int32
	for i := range w.slots {
		slot := w.slots[i].Load()
		began, count := uint32(slot>>32), uint32(slot)
		if count > 0 {
			ticks = max(ticks, int32(tickOf(now)-began))
		}
	}
	return time.Duration(ticks) * tickLength
}

// stopwatch times one request.
type stopwatch struct {
	waits *waits
	slot  *atomic.Uint64 // Nil while it is stopped.
}

// resume starts from zero, unless the stopwatch is running.
func (s *stopwatch) resume(now meter.Instant) {
	if s.slot != nil {
		return
	}
	tick := tickOf(now)
	s.slot = &s.waits.slots[tick%waitSlots]
	for {
		old := s.slot.Load()
		next := old + 1
		if uint32(old) == 0 {
			next = uint64(tick)<<32 | 1
		}
		if s.slot.CompareAndSwap(old, next) {
			return
		}
	}
}

func (s *stopwatch) stop() {
	if s.slot != nil {
		s.slot.Add(^uint64(0))
		s.slot = nil
	}
}
