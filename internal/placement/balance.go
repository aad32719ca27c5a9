package placement

import (
	"cmp"
	"iter"
	"slices"
)

// A bound is one of the marks that a disk's load is measured against.
type bound func(*disk) int

func least(d *disk) int { return d.least }
func quota(d *disk) int { return d.quota }
func most(d *disk) int  { return d.most }

// reach says which moves a pass may make.
type reach int

const (
	// free moves only members that are new in this plan, which costs nothing:
	// no data is there yet.
	free reach = iota
	// direct moves a member straight from a giver to a taker.
	direct
	// chained goes through other disks where zones forbid a direct move. Each
	// link is one more member to copy.
	chained
)

// balance brings every load within its bounds, by the cheapest moves first. It
// always can: while a disk is off its quota, a chain joins it to one that is
// off the other way. If all loads are within bounds, nothing old moves.
func (p *plan) balance() {
	p.shift(free, quota, quota)
	for _, r := range []reach{free, direct, chained} {
		p.shift(r, most, least) // One move mends two disks.
		p.shift(r, quota, least)
		p.shift(r, most, quota)
		p.shift(r, least, least)
		p.shift(r, most, most)
	}
}

// shift moves members from disks above one bound to disks below another, until
// no more can move. The givers take turns, the fullest first.
func (p *plan) shift(r reach, above, below bound) {
	s := pass{reach: r, below: below, disks: slices.Clone(p.disks), stuck: map[*disk]bool{}}
	for moved := true; moved; {
		moved = false
		slices.SortStableFunc(s.disks, func(a, b *disk) int { return cmp.Compare(a.surplus(), b.surplus()) })
		for _, d := range slices.Backward(s.disks) {
			if d.load > above(d) && !s.stuck[d] && slices.ContainsFunc(s.disks, s.takes) {
				chain := s.findChain(d)
				s.moveAlong(chain)
				moved = moved || chain != nil
			}
		}
	}
}

func (d *disk) surplus() int { return d.load*shareUnit - d.share }

// pass is the state of one shift.
type pass struct {
	reach reach
	below bound
	disks []*disk        // The emptiest first.
	stuck map[*disk]bool // No chain leads from these to a taker.
}

func (s *pass) takes(d *disk) bool { return d.load < s.below(d) }

// movable yields the groups in which to could take the place of from.
func (s *pass) movable(from, to *disk) iter.Seq[int] {
	pinned, barred := &noGroups, &noGroups
	if s.reach == free {
		pinned = &from.held
	}
	if from.zone != to.zone {
		barred = &to.zone.holds
	}
	return from.holds.without(pinned, barred)
}

func (s *pass) canMove(from, to *disk) bool {
	for range s.movable(from, to) {
		return true
	}
	return false
}

// findChain returns a shortest chain of disks from giver to a taker, in which
// each can hand a group to the next, or nil if there is none.
func (s *pass) findChain(giver *disk) []*disk {
	chains := [][]*disk{{giver}}
	seen := map[*disk]bool{giver: true}
	for ; len(chains) > 0; chains = chains[1:] {
		chain := slices.Clip(chains[0])
		last := chain[len(chain)-1]
		for _, d := range s.disks {
			if s.takes(d) && s.canMove(last, d) {
				return append(chain, d)
			}
		}
		if s.reach == direct {
			break
		}
		for _, d := range s.disks {
			if !seen[d] && !s.stuck[d] && s.canMove(last, d) {
				seen[d] = true
				chains = append(chains, append(chain, d))
			}
		}
	}
	for d := range seen {
		s.stuck[d] = true
	}
	return nil
}

// moveAlong has each disk of a shortest chain hand one group to the next. Two
// links cannot bring the same zone into one group, for the first of them could
// then have gone straight to the end of the second.
func (s *pass) moveAlong(chain []*disk) {
	var groups []int
	for i := 1; i < len(chain); i++ {
		groups = append(groups, s.choose(chain[i-1], chain[i]))
	}
	for i, g := range groups {
		chain[i].leave(g)
		chain[i+1].join(g)
	}
}

// choose returns the group to move: one whose move copies the least, and of
// those the nearest to the taker.
func (s *pass) choose(from, to *disk) int {
	best, bestRank := -1, uint64(0)
	for g := range s.movable(from, to) {
		rank := to.distance(g)
		if from.held.has(g) {
			rank += 1 << 32
		}
		if !to.held.has(g) {
			rank += 1 << 32
		}
		if best < 0 || rank < bestRank {
			best, bestRank = g, rank
		}
	}
	return best
}
