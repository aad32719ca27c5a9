package steward

import (
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// maxMisses is after how many rounds without a good answer a node is down.
	// Rounds are counted, not time, in case it is the leader that was frozen.
	maxMisses = 3
	// stuckGrace is the longest wait for a disk whose absence stops writes.
	stuckGrace = 30 * time.Second
)

// record is what the leader knows of one node and its disks, and decides what
// becomes of them. It does no I/O and reads no clock.
type record struct {
	node  ids.Node
	down  bool
	disks map[ids.Disk]*history

	last   report    // The last answer.
	due    ids.Epoch // What the leader had applied by then.
	misses int
}

func newRecord(node ids.Node) *record { return &record{node: node, disks: map[ids.Disk]*history{}} }

// see takes note of the catalog, and reports whether any disk is down.
func (r *record) see(s *catalog.State, now time.Time) (troubled bool) {
	r.down = s.Nodes[r.node].Down
	maps.DeleteFunc(r.disks, func(id ids.Disk, _ *history) bool { return s.Disks[id].ID == 0 })
	for _, id := range s.DisksOf(r.node) {
		if r.disks[id] == nil {
			r.disks[id] = &history{}
		}
		r.disks[id].see(!s.Up(id), now)
		if crawled(s.Disks[id]) {
			r.disks[id].seeCrawl(now)
		}
		troubled = troubled || !s.Up(id)
	}
	return troubled
}

// question returns this round's check. Only disks that are down are pinged.
func (r *record) question(s *catalog.State, n needs) check {
	c := check{Disks: slices.Sorted(maps.Keys(r.disks))}
	c.Ping = slices.DeleteFunc(slices.Clone(c.Disks), s.Up)
	if len(c.Ping) > 0 || r.down {
		c.Epoch, c.Limit = s.Epoch, probeLimit
	}
	if slices.ContainsFunc(c.Ping, func(d ids.Disk) bool { return n.awaited[d] }) {
		c.Limit = patientLimit
	}
	return c
}

// toEject takes note of the answer, which is nil if there was none.
func (r *record) toEject(s *catalog.State, answer *report) (_ catalog.Eject, needed bool) {
	why := faultSilent
	if answer != nil {
		stuck := answer.Epoch < r.due && answer.Epoch == r.last.Epoch
		if r.last.Run != 0 && answer.Run != r.last.Run {
			r.forgive()
		}
		r.last, r.due = *answer, s.Epoch
		if !stuck {
			r.misses = 0
			return ejectDisks(s, answer.Faults)
		}
		why = faultBehind
	}
	if r.misses++; r.misses < maxMisses {
		return catalog.Eject{}, false
	}
	return ejectNode(s, r.node, why)
}

// forgive holds nothing against a node that was restarted: someone has acted.
func (r *record) forgive() {
	for _, h := range r.disks {
		h.forgive()
	}
}

// toRevive returns what has passed the check, and is not being held down. Only
// disks are ever held: while a node is down, its guests lose their volumes.
func (r *record) toRevive(n needs, c check, answer *report, now time.Time) (revive catalog.Revive) {
	if answer == nil || answer.Epoch < c.Epoch {
		return revive
	}
	if r.down {
		revive.Nodes = []ids.Node{r.node}
	}
	for _, id := range c.Ping {
		h := r.disks[id]
		stillCrawls := h.crawling && slices.Contains(answer.Sluggish, id)
		if answer.Faults[id] != "" || stillCrawls && !n.awaited[id] {
			continue
		}
		h.lastWorked = now
		if n.awaited[id] || !h.held(now) {
			revive.Disks = append(revive.Disks, id)
		}
	}
	return revive
}

// revived notes a return at once, as the next fall may come within the round.
func (r *record) revived(c catalog.Revive, now time.Time) {
	for _, id := range c.Disks {
		r.disks[id].see(false, now)
	}
}

// toAbandon returns the disks that are no longer worth waiting for.
func (r *record) toAbandon(s *catalog.State, n needs, now time.Time) (disks []ids.Disk) {
	for _, id := range slices.Sorted(maps.Keys(r.disks)) {
		d := s.Disks[id]
		if d.Abandoned || d.Mode == catalog.Maintenance || s.Nodes[r.node].Mode == catalog.Maintenance {
			continue
		}
		h, grace := r.disks[id], s.Settings.RebuildAfter
		urgent := n.replaceable[id] && h.down && now.Sub(h.lastWorked) >= min(grace, stuckGrace)
		if h.lastWorked.Before(now) && (urgent || h.overdue(grace, now)) {
			disks = append(disks, id)
		}
	}
	return disks
}
