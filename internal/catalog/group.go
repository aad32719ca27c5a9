package catalog

import (
	"iter"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Group says which disks hold one share of a policy's objects.
type Group struct {
	// Epoch is when InSync or Joining last changed. A request made under an
	// earlier one is refused.
	Epoch ids.Epoch
	// Home is where the group belongs. A home disk that is not in sync
	// catches up; an in-sync disk that is not home stays until it has.
	Home []ids.Disk
	// Coded says that each disk holds a shard: a home disk that of its position,
	// and any other in-sync disk the one in Former.
	Coded  bool                   `json:",omitempty"`
	Former map[ids.Disk]ids.Shard `json:",omitempty"`
	// InSync disks have every acknowledged write.
	InSync []ids.Disk
	// Joining disks are sent every write, and are fetching the rest.
	Joining []ids.Disk `json:",omitempty"`
	// Left lists the disks that hold a former copy, the last to leave first.
	Left []Departure `json:",omitempty"`
	// Short is set while fewer than the policy's minimum are in sync, because of
	// Relieve. Writes then wait unless joining disks make up the number.
	Short bool `json:",omitempty"`
	// Salvaging is set from when Recover finds no copy in sync, until the one disk
	// in InSync has gathered what all others hold. Guests wait meanwhile.
	Salvaging bool `json:",omitempty"`
	// Unvouched is set when every in-sync copy was lost. Volumes up to this id
	// may be stale here, and their absent blocks are not known to be zero.
	Unvouched ids.Volume `json:",omitempty"`
}

// Members returns the disks that a write must reach, in-sync ones first.
func (g *Group) Members() []ids.Disk {
	if len(g.Joining) == 0 {
		return g.InSync
	}
	return slices.Concat(g.InSync, g.Joining)
}

// Keeps reports whether disk has a reason to hold the group's objects.
func (g *Group) Keeps(disk ids.Disk) bool {
	return slices.Contains(g.InSync, disk) || slices.Contains(g.Home, disk)
}

// Eject returns the group without disk. It keeps the disk in sync when too few
// would remain: no write is then acknowledged, so it cannot fall behind.
func (g Group) Eject(disk ids.Disk, minimum int) Group {
	g.Joining = minus(g.Joining, disk)
	if left := g.Worth(func(d ids.Disk) bool { return d != disk }); left >= minimum || left == g.Worth(AnyDisk) {
		g.InSync = minus(g.InSync, disk)
	}
	return g
}

func (g *Group) holdsAny(disks []ids.Disk) bool {
	return slices.ContainsFunc(disks, func(d ids.Disk) bool { return slices.Contains(g.InSync, d) })
}

func (g *Group) sameMembers(h *Group) bool {
	return slices.Equal(g.InSync, h.InSync) && slices.Equal(g.Joining, h.Joining)
}

func (g *Group) equal(h *Group) bool {
	sameDisks := g.sameMembers(h) && slices.Equal(g.Home, h.Home) && slices.Equal(g.Left, h.Left)
	return sameDisks && g.Epoch == h.Epoch && g.Unvouched == h.Unvouched && g.Short == h.Short && g.Salvaging == h.Salvaging
}

// editGroups replaces each group by what edit makes of it, under this epoch if
// its members changed.
func (s *State) editGroups(edit func(ids.Group, Group) Group) {
	s.copyGroups()
	for id, p := range s.Policies {
		for n := range p.Groups {
			s.editGroup(&p.Groups[n], ids.NewGroup(id, n), edit)
		}
	}
}

// editNamed is editGroups for those of some groups that exist.
func (s *State) editNamed(named iter.Seq[ids.Group], edit func(ids.Group, Group) Group) {
	s.copyGroups()
	for id := range named {
		if s.Group(id) != nil {
			s.editGroup(&s.Policies[id.Policy()].Groups[id.Number()], id, edit)
		}
	}
}

// copyGroups gives a draft lists of groups that no other state shares.
func (s *State) copyGroups() {
	for id, old := range s.Policies {
		p := *old
		p.Groups = slices.Clone(old.Groups)
		s.Policies = with(s.Policies, id, &p)
	}
}

func (s *State) editGroup(at **Group, id ids.Group, edit func(ids.Group, Group) Group) {
	was := *at
	g := edit(id, *was)
	g.Left = s.departures(was, &g)
	g.Short = g.Short && g.Worth(AnyDisk) < s.Policies[id.Policy()].Minimum()
	if !g.sameMembers(was) || g.Short != was.Short {
		g.Epoch = s.Epoch
	}
	if g.equal(was) {
		return
	}
	g.forgetFormer()
	*at = new(g)
}

// SameGroups reports whether no command between two states has touched a disk or a
// group. It looks at no group: a command that edits any replaces their list.
func (s *State) SameGroups(other *State) bool {
	return maps.Equal(s.Disks, other.Disks) &&
		maps.EqualFunc(s.Policies, other.Policies, func(p, q *Policy) bool { return &p.Groups[0] == &q.Groups[0] })
}

// Join makes a home disk a joining member of those groups that it is not in
// sync in. It raises their epoch even if the disk was joining already, which
// voids whatever the disk acknowledged or proposed before.
type Join struct {
	Disk   ids.Disk
	Groups []ids.Group
}

func (c Join) apply(s *State) error {
	if !s.Up(c.Disk) {
		return refuse(Outdated, "%s is down", s.DescribeDisk(c.Disk))
	}
	s.editNamed(slices.Values(c.Groups), func(id ids.Group, g Group) Group {
		if s.MayCatchUp(id, c.Disk) {
			g.Joining, g.Epoch = plus(minus(g.Joining, c.Disk), c.Disk), s.Epoch
		}
		return g
	})
	return nil
}

// Leave takes a disk that could not catch up out of the groups that it is joining,
// so that writes no longer wait for it.
type Leave struct {
	Disk   ids.Disk
	Groups []ids.Group
}

func (c Leave) apply(s *State) error {
	s.editNamed(slices.Values(c.Groups), func(_ ids.Group, g Group) Group {
		g.Joining = minus(g.Joining, c.Disk)
		return g
	})
	return nil
}

// Promote makes a joining disk in-sync in each group that is still at the epoch
// under which the disk last compared it.
type Promote struct {
	Disk   ids.Disk
	Groups map[ids.Group]ids.Epoch
	// Position is how far its journal had come by then. It is 0 under the first format.
	Position JournalPosition `json:",omitempty"`
}

func (c Promote) apply(s *State) error {
	s.editNamed(maps.Keys(c.Groups), func(id ids.Group, g Group) Group {
		if c.Groups[id] == g.Epoch && slices.Contains(g.Joining, c.Disk) {
			g.InSync, g.Joining = plus(g.InSync, c.Disk), minus(g.Joining, c.Disk)
			s.reached(c.Disk, c.Position)
		}
		return g
	})
	return nil
}

func count[T any](list []T, match func(T) bool) (n int) {
	for _, x := range list {
		if match(x) {
			n++
		}
	}
	return n
}
