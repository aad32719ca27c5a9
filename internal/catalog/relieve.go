package catalog

import (
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Relieve lets writes go on in groups that wait for a disk which is down and cannot be
// spared. Stand-ins join at once, before they have copied anything, and the disks that are
// down leave. A joining disk fetches an object before it takes a write to it, so each write
// that is acknowledged is still on the policy's minimum of disks.
//
// A group is left as it is if its new home would not make up that minimum.
type Relieve struct {
	Unleased
	// Down are the disks that may be taken out.
	Down  []ids.Disk
	Homes map[ids.Group][]ids.Disk
}

func (Relieve) since() Format { return SecondFormat }

func (c Relieve) apply(s *State) error {
	s.editNamed(maps.Keys(c.Homes), func(id ids.Group, g Group) Group {
		if relieved, ok := s.Relieved(id, c.Homes[id], c.Down); ok {
			return relieved
		}
		return g
	})
	return nil
}

// Relieved returns what Relieve would make of a group, and whether that would take writes.
func (s *State) Relieved(id ids.Group, home, down []ids.Disk) (Group, bool) {
	scheme, was := s.Policies[id.Policy()].Scheme, s.Group(id)
	if !s.Blocked(id) || s.checkHome(scheme, home) != nil {
		return *was, false
	}
	g := was.movedTo(home, s.zoneOf)
	for _, disk := range was.InSync {
		if s.Up(disk) {
			continue
		}
		if !slices.Contains(down, disk) {
			return *was, false
		}
		g.InSync = minus(g.InSync, disk)
	}
	for _, disk := range g.Home {
		if s.Up(disk) && !slices.Contains(g.Members(), disk) {
			g.Joining = plus(g.Joining, disk)
		}
	}
	g.Short = true
	return g, s.takesWrites(scheme, &g)
}

// Blocked reports whether a group's writes wait for a disk that is down, or for a stand-in.
func (s *State) Blocked(id ids.Group) bool {
	g := s.Group(id)
	if g == nil || g.Salvaging {
		return false
	}
	return count(g.InSync, s.Up) < len(g.InSync) || !s.TakesWrites(id)
}

// TakesWrites reports whether a write is safe to acknowledge once all of a group's members
// have it.
func (s *State) TakesWrites(id ids.Group) bool {
	return s.takesWrites(s.Policies[id.Policy()].Scheme, s.Group(id))
}

func (s *State) takesWrites(scheme Scheme, g *Group) bool {
	if g.Salvaging || g.Worth(AnyDisk) < scheme.Needed() {
		return false
	}
	if !g.Short {
		return true
	}
	members := *g
	members.InSync = g.Members()
	// A zone holds one shard of a code, so there the shards say it all.
	spread := g.Coded || s.spread(&members, AnyDisk) >= scheme.Minimum()
	return spread && members.Worth(AnyDisk) >= scheme.Minimum()
}

// Pinned reports whether a group must keep its home for now: its writes depend on a
// stand-in, or it waits for shards that a recovery has called back.
func (s *State) Pinned(id ids.Group) bool {
	g := s.Group(id)
	return g.Short && len(g.Joining) > 0 || len(s.Recalled(id)) > 0
}
