package steward

import "time"

const (
	// A disk that goes down again within calmAfter of its return is flapping. It
	// is held down for firstHold, and for twice as long each further time.
	calmAfter = 2 * time.Minute
	firstHold = 2 * time.Second
	lastHold  = 30 * time.Second
	// A disk may crawl only under load, and so seem well whenever it is out. It is held
	// down for firstCrawlHold, and twice as long each further time within crawlMemory.
	firstCrawlHold = 30 * time.Second
	lastCrawlHold  = time.Hour
	crawlMemory    = 3 * time.Hour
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

	// crawling is set while it is down for being slow.
	crawling  bool
	crawlHold time.Duration
	lastCrawl time.Time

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
	h.down, h.changed, h.crawling = down, now, false
}

// seeCrawl follows see if the disk is down for being slow.
func (h *history) seeCrawl(now time.Time) {
	if h.crawling {
		return
	}
	if now.Sub(h.lastCrawl) > crawlMemory {
		h.crawlHold = 0
	}
	h.crawlHold = min(max(2*h.crawlHold, firstCrawlHold), lastCrawlHold)
	h.crawling, h.lastCrawl, h.hold = true, now, h.crawlHold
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
