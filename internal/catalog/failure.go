package catalog

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Eject marks nodes and disks as down, and takes disks out of the groups that
// can spare them.
type Eject struct {
	Unleased
	// Nodes have stopped answering. Their disks belong in Faults.
	Nodes []ids.Node `json:",omitempty"`
	// Faults names the disks that are now down, each with why.
	Faults map[ids.Disk]string `json:",omitempty"`
	// Surplus names more disks to take out where they can be spared: see
	// State.Surplus.
	Surplus []ids.Disk `json:",omitempty"`
}

func (c Eject) apply(s *State) error {
	for _, id := range c.Nodes {
		s.editNode(id, func(n *Node) { n.Down = true })
	}
	faulty := slices.Sorted(maps.Keys(c.Faults))
	for _, id := range faulty {
		s.editDisk(id, func(d *Disk) { d.Fault = cmp.Or(c.Faults[id], "it is down") })
	}
	unleased := slices.Concat(faulty, c.Surplus)
	s.editGroups(func(id ids.Group, g Group) Group {
		for _, d := range g.Members() {
			if slices.Contains(unleased, d) {
				g = s.shed(s.Policies[id.Policy()].Scheme, g, d)
			}
		}
		return g
	})
	return nil
}

// shed returns the group without disk if it can be spared: a disk that is down
// while the minimum remains, and one that is not home once a full set of
// working copies remains, or another has its shard.
func (s *State) shed(scheme Scheme, g Group, disk ids.Disk) Group {
	keep, counts := scheme.Minimum(), AnyDisk
	if s.Up(disk) {
		if slices.Contains(g.Home, disk) {
			return g
		}
		keep, counts = scheme.Width(), s.Up
	}
	others := func(d ids.Disk) bool { return d != disk && counts(d) }
	g.Joining = minus(g.Joining, disk)
	// A zone holds one shard of a code, so there the shards say it all.
	spread := g.Coded || s.spread(&g, others) >= min(keep, s.spread(&g, counts))
	if spread && g.Worth(others) >= min(keep, g.Worth(counts)) {
		g.InSync = minus(g.InSync, disk)
	}
	return g
}

// spread counts the zones of the in-sync disks that match. While a group moves within
// a zone it has two copies there, which one fault can take together.
func (s *State) spread(g *Group, match func(ids.Disk) bool) int {
	var zones []string
	for _, d := range g.InSync {
		if zone := s.Nodes[s.Disks[d].Node].Zone; match(d) && !slices.Contains(zones, zone) {
			zones = append(zones, zone)
		}
	}
	return len(zones)
}

// Surplus returns the disks that some group can now spare.
func (s *State) Surplus() []ids.Disk {
	surplus := map[ids.Disk]bool{}
	for id, g := range s.Groups() {
		for _, d := range g.Members() {
			if shed := s.shed(s.Policies[id.Policy()].Scheme, *g, d); !shed.sameMembers(g) {
				surplus[d] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(surplus))
}

// Revive marks nodes and disks as up. The disks then catch up by themselves.
type Revive struct {
	Nodes []ids.Node `json:",omitempty"`
	Disks []ids.Disk `json:",omitempty"`
}

func (c Revive) apply(s *State) error {
	for _, id := range c.Nodes {
		s.editNode(id, func(n *Node) { n.Down = false })
	}
	for _, id := range c.Disks {
		s.editDisk(id, func(d *Disk) { d.Fault, d.Abandoned = "", false })
	}
	return nil
}

// Abandon stops waiting for those of these disks that are still down.
type Abandon struct{ Disks []ids.Disk }

func (c Abandon) apply(s *State) error {
	for _, id := range c.Disks {
		s.editDisk(id, func(d *Disk) { d.Abandoned = d.Fault != "" })
	}
	return nil
}

func (s *State) editNode(id ids.Node, edit func(*Node)) {
	if n, ok := s.Nodes[id]; ok {
		edit(&n)
		s.Nodes = with(s.Nodes, id, n)
	}
}

func (s *State) editDisk(id ids.Disk, edit func(*Disk)) {
	if d, ok := s.Disks[id]; ok {
		edit(&d)
		s.Disks = with(s.Disks, id, d)
	}
}
