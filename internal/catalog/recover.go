package catalog

import (
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// unknownNodes is how many node ids Recover skips. The lost majority may have
// given out ids that no survivor heard of, and those must count as removed.
const unknownNodes = 1024

// Recover gives up on the nodes and disks that are gone for good. A group that
// loses every in-sync disk goes on from a stale copy, or from nothing, and is
// marked as unvouched.
type Recover struct {
	Unleased
	Nodes []ids.Node
	Disks []ids.Disk
}

func (c Recover) apply(s *State) error {
	s.dropDisks(c.Disks)
	for _, n := range c.Nodes {
		s.dropNode(n)
	}
	s.LastNode += unknownNodes
	spare := slices.Sorted(maps.Keys(s.Disks))
	if len(spare) == 0 {
		return refuse(Conflict, "cannot recover: no disk is left")
	}
	s.editGroups(func(id ids.Group, g Group) Group {
		if g.Worth(AnyDisk) >= s.Policies[id.Policy()].Needed() {
			return g
		}
		if g.Unvouched = s.LastVolume; len(g.InSync) > 0 {
			// Too few shards are left. They show which stripes were lost.
			g.Joining, g.Epoch = nil, s.Epoch
			return g
		}
		// Best first: nearly level, once level, empty.
		candidates := slices.Concat(g.Joining, g.Home, []ids.Disk{spare[id.Number()%len(spare)]})
		best := slices.IndexFunc(candidates, func(d ids.Disk) bool { return slices.Contains(spare, d) })
		g.InSync, g.Joining = candidates[best:best+1], nil
		return g
	})
	// What writers remember of their objects may be gone.
	for _, v := range slices.Collect(s.Unsettled()) {
		s.putVolume(v.fenced())
	}
	return nil
}
