package catalog

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// unknownNodes is how many node ids Recover skips. The lost majority may have
// given out ids that no survivor heard of, and those must count as removed.
const unknownNodes = 1024

// Recover gives up on the nodes and disks that are gone for good. A group that
// loses too many in-sync disks goes on from the newest former copies, or from
// nothing, and is marked as unvouched.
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
	s.acceptRegressed()
	if err := s.restartLostGroups(); err != nil {
		return err
	}
	// What writers remember of their objects may be gone.
	for _, v := range slices.Collect(s.Unsettled()) {
		s.putVolume(v.fenced())
	}
	return nil
}

// restartLostGroups gives each group that has too few disks in sync something to go on from.
func (s *State) restartLostGroups() error {
	disks := slices.Sorted(maps.Keys(s.Disks))
	if len(disks) == 0 {
		return refuse(Conflict, "cannot recover: no disk is left")
	}
	s.editGroups(func(id ids.Group, g Group) Group {
		g.Short = false // The operator has chosen to go on with what there is.
		if g.Worth(AnyDisk) >= s.Policies[id.Policy()].Needed() {
			return g
		}
		if len(g.InSync) == 0 {
			first := s.newestHolder(&g, disks[id.Number()%len(disks)])
			g = g.withFormerShardsSeated()
			g.InSync = []ids.Disk{cmp.Or(s.newestDecodable(id, &g), first)}
			g.Salvaging = s.Format >= SecondFormat && !g.Coded
		} else {
			// Too few shards are left. They show which stripes were lost.
			g = g.withFormerShardsSeated()
		}
		g.Joining, g.Epoch, g.Unvouched = nil, s.Epoch, s.LastVolume
		return g
	})
	return nil
}

// newestHolder returns the disk that is likeliest to have most of a group: the last to
// have been in sync, then one that was nearly so, then one that is home.
func (s *State) newestHolder(g *Group, otherwise ids.Disk) ids.Disk {
	var candidates []ids.Disk
	for _, departure := range g.Left {
		candidates = append(candidates, departure.Disk)
	}
	for _, disk := range slices.Concat(candidates, g.Joining, g.Home) {
		if _, exists := s.Disks[disk]; exists {
			return disk
		}
	}
	return otherwise
}

// newestDecodable picks among the shards of a group that left it by going back in time, since
// the order in which they left says nothing of their age. The others will be made to agree with
// the one picked, so it is the newest that K are as new as. It is 0 if there are too few.
func (s *State) newestDecodable(id ids.Group, g *Group) ids.Disk {
	var rewound []ids.Disk
	for _, d := range g.Left {
		if g.Coded && g.Home[d.Shard] == d.Disk && s.Progress[d.Disk].Rewound != 0 && s.Progress[d.Disk].Rewound >= d.Epoch {
			rewound = append(rewound, d.Disk)
		}
	}
	needed := s.Policies[id.Policy()].Needed()
	if len(rewound) < needed {
		return 0
	}
	slices.SortStableFunc(rewound, func(a, b ids.Disk) int { return cmp.Compare(s.Progress[b].WentBackTo, s.Progress[a].WentBackTo) })
	return rewound[needed-1]
}

// withFormerShardsSeated makes the newest holder of each missing shard home to it again.
// A holder then catches up as any disk does, and keeps each object that has not changed.
func (g Group) withFormerShardsSeated() Group {
	if !g.Coded {
		return g
	}
	taken := map[ids.Shard]bool{}
	for _, disk := range g.InSync {
		taken[g.ShardOf(disk)] = true
	}
	g.Home = slices.Clone(g.Home)
	for _, departure := range g.Left {
		if taken[departure.Shard] {
			continue
		}
		taken[departure.Shard] = true
		if at := slices.Index(g.Home, departure.Disk); at >= 0 {
			g.Home[at] = g.Home[departure.Shard]
		}
		g.Home[departure.Shard] = departure.Disk
	}
	return g
}

// Recalled returns the holders of former shards that a group with too few is waiting for.
func (s *State) Recalled(id ids.Group) (disks []ids.Disk) {
	g := s.Group(id)
	if len(g.Left) == 0 || g.Worth(AnyDisk) >= s.Policies[id.Policy()].Needed() {
		return nil
	}
	for _, departure := range g.Left {
		if g.Home[departure.Shard] == departure.Disk {
			disks = append(disks, departure.Disk)
		}
	}
	return disks
}

// MayCatchUp reports whether a disk should catch up in a group now. Disks with former
// shards go first, or an empty disk would take for lost what they can still supply.
func (s *State) MayCatchUp(id ids.Group, disk ids.Disk) bool {
	g := s.Group(id)
	if g.Salvaging || slices.Contains(g.InSync, disk) || !slices.Contains(g.Home, disk) {
		return false
	}
	recalled := s.Recalled(id)
	return len(recalled) == 0 || slices.Contains(recalled, disk)
}

// Salvaged says that a disk has taken the newest version of every object from all other
// disks, in those groups that are still at the epoch under which it did so.
type Salvaged struct {
	Disk     ids.Disk
	Groups   map[ids.Group]ids.Epoch
	Position JournalPosition
	// NoRoom says instead that the disk cannot hold them. The next disk then tries.
	NoRoom bool `json:",omitempty"`
}

func (Salvaged) since() Format { return SecondFormat }

func (c Salvaged) apply(s *State) error {
	s.editNamed(maps.Keys(c.Groups), func(id ids.Group, g Group) Group {
		if !g.Salvaging || c.Groups[id] != g.Epoch || !slices.Contains(g.InSync, c.Disk) {
			return g
		}
		if c.NoRoom {
			g.InSync = []ids.Disk{s.diskAfter(c.Disk)}
		} else {
			g.Salvaging, g.Epoch = false, s.Epoch
			s.reached(c.Disk, c.Position)
		}
		return g
	})
	return nil
}

// diskAfter returns the disk with the next id, or else the first.
func (s *State) diskAfter(disk ids.Disk) ids.Disk {
	disks := slices.Sorted(maps.Keys(s.Disks))
	return disks[(slices.Index(disks, disk)+1)%len(disks)]
}
