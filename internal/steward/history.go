package steward

import "time"

const (
	// A disk that goes down again within calmAfter of its return is flapping. It
	// is held down for firstHold, and for twice as long each further time.
	calmAfter = 2 * time.Minute
	firstHold = 2 * time.Second
	lastHold  = 30 * time.Second
	// A disk that is abandoned again within graceMemory is first waited for
	// twice as long, up to maxGraceDoublings times over.
	graceMemory       = time.Hour
	maxGraceDoublings = 4
)

// history is what this leader has seen of a disk.
type history struct {
	down    bool
	changed time.Time // When down last did.
	// hold is how long it stays down this time, and nextHold the next.
	hold, nextHold time.Duration
	// lastWorked is when it last passed a probe while down, or else went down.
	lastWorked time.Time

	rebuilds    int
	lastRebuild time.Time
}

// see records what the catalog says now.
func (h *history) see(down bool, now time.Time) {
	if down == h.down {
		return
	}
	if down {
		if now.Sub(h.changed) > calmAfter {
			h.forgive()
		}
		h.hold, h.nextHold = h.nextHold, min(max(2*h.nextHold, firstHold), lastHold)
		h.lastWorked = now
	}
	h.down, h.changed = down, now
}

func (h *history) forgive() { h.hold, h.nextHold = 0, 0 }

func (h *history) held(now time.Time) bool { return now.Sub(h.changed) < h.hold }

// overdue reports whether it has not worked for the grace that it is due.
func (h *history) overdue(grace time.Duration, now time.Time) bool {
	if now.Sub(h.lastRebuild) > graceMemory+grace<<h.rebuilds {
		h.rebuilds = 0
	}
	return h.down && now.Sub(h.lastWorked)>>h.rebuilds >= grace
}

func (h *history) abandoned(now time.Time) {
	h.rebuilds, h.lastRebuild = min(h.rebuilds+1, maxGraceDoublings), now
}
