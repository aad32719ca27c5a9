package steward

import (
	"cmp"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// maxVoters survive the loss of two. More would only slow every command.
const maxVoters = 5

// fitness ranks nodes as voters, best first.
type fitness int

const (
	fit fitness = iota
	draining
	stopping // It is in maintenance.
	lost     // A voter that has been absent for a while.
	unfit    // It is absent and has no vote to keep.
)

// ballot is all that the choice of voters depends on.
type ballot struct {
	state  *catalog.State
	voters []ids.Node
	leader ids.Node
	// gone says of a node that is down, silent or unable to vote that it is no mere blip.
	gone func(ids.Node) bool
	// leaving, if not 0, is about to be removed.
	leaving ids.Node
}

func (b ballot) fitness(n catalog.Node) fitness {
	voter := slices.Contains(b.voters, n.ID)
	switch {
	case !voter && (n.Down || b.gone(n.ID)):
		return unfit
	case b.gone(n.ID):
		return lost
	case n.Mode == catalog.Draining:
		return draining
	case n.Mode == catalog.Maintenance:
		return stopping
	}
	return fit
}

// wanted returns who should vote, in order.
//
// Their number is odd, as one more would be one more to lose and survive no more
// losses. So of two nodes one votes: the cluster then outlives the other, where
// with two voters it would stop with either.
func (b ballot) wanted() []ids.Node {
	var candidates []catalog.Node
	staying, healthy := 0, 0
	for _, n := range b.state.Nodes {
		if n.ID == b.leaving {
			continue
		}
		staying++
		if b.fitness(n) != unfit {
			candidates = append(candidates, n)
		}
		if b.fitness(n) == fit {
			healthy++
		}
	}
	// Three keep their votes even when unwell: the catalog needs its copies too.
	count := min(len(candidates), maxVoters, max(healthy, min(staying, 3)))
	if count%2 == 0 {
		count = max(count-1, 0)
	}
	chosen := b.choose(candidates, count)
	if count > 3 && !b.outlivesZone(chosen) && b.outlivesZone(chosen[:3]) {
		chosen = chosen[:3]
	}
	slices.Sort(chosen)
	return chosen
}

// choose returns the best candidates, best first: spread over the zones, and
// otherwise changing as little as possible.
func (b ballot) choose(candidates []catalog.Node, count int) (chosen []ids.Node) {
	inZone := map[string]int{}
	for range count {
		best := slices.MinFunc(candidates, func(m, n catalog.Node) int {
			return cmp.Or(
				cmp.Compare(b.fitness(m), b.fitness(n)),
				cmp.Compare(inZone[m.Zone], inZone[n.Zone]),
				prefer(m.ID == b.leader, n.ID == b.leader),
				prefer(slices.Contains(b.voters, m.ID), slices.Contains(b.voters, n.ID)),
				prefer(!m.Down, !n.Down),
				cmp.Compare(m.ID, n.ID))
		})
		chosen = append(chosen, best.ID)
		inZone[best.Zone]++
		candidates = slices.DeleteFunc(candidates, func(n catalog.Node) bool { return n.ID == best.ID })
	}
	return chosen
}

func prefer(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

// outlivesZone reports whether no zone holds a majority of voters.
func (b ballot) outlivesZone(voters []ids.Node) bool {
	inZone := map[string]int{}
	for _, id := range voters {
		zone := b.state.Nodes[id].Zone
		if inZone[zone]++; inZone[zone] > len(voters)/2 {
			return false
		}
	}
	return true
}

// step is one change of the voters. The zero step says that none is safe now.
type step struct {
	promote, demote ids.Node
	handOver        bool
}

// next returns the first step from the voters to those wanted. It adds before
// it removes, and always leaves a majority that is ready.
func (b ballot) next(wanted []ids.Node, ready func(ids.Node) bool) step {
	if missing := except(wanted, b.voters); len(missing) > 0 {
		// All or none, so as not to be left at an even number.
		if countOf(missing, ready) < len(missing) {
			return step{}
		}
		return step{promote: missing[0]}
	}
	extra := except(b.voters, wanted)
	slices.SortStableFunc(extra, func(m, n ids.Node) int { return prefer(!ready(m), !ready(n)) })
	switch {
	case len(extra) == 0 || countOf(wanted, ready) <= len(wanted)/2:
		return step{}
	case slices.Contains(extra, b.leader) && ready(extra[0]):
		return step{handOver: true}
	}
	return step{demote: extra[0]}
}

func except(nodes, others []ids.Node) []ids.Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n ids.Node) bool { return slices.Contains(others, n) })
}

func countOf[T any](list []T, match func(T) bool) int {
	return len(slices.DeleteFunc(slices.Clone(list), func(x T) bool { return !match(x) }))
}
