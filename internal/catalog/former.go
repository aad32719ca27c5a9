package catalog

import (
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// A disk that leaves a group's in-sync set still holds a former copy. That copy is stale
// at worst, and after one more fault it may be the last. This file says who holds one, and
// when it may be deleted.

// Departure records that a disk left a group's in-sync set.
type Departure struct {
	Disk ids.Disk
	// Epoch is when it left. It has every write that was acknowledged before.
	Epoch ids.Epoch
	Shard ids.Shard `json:",omitempty"`
}

// Whole reports whether every home disk of a group is in sync and up.
func (s *State) Whole(g *Group) bool {
	for _, disk := range g.Home {
		if !slices.Contains(g.InSync, disk) || !s.Up(disk) {
			return false
		}
	}
	return !g.Salvaging
}

// MayDiscard reports whether a disk may delete what it holds as one shard of a group.
// Copies are all shard 0. It takes positive evidence: the data has moved away, and the
// group is whole without it. A disk that was removed from the cluster deletes nothing.
func (s *State) MayDiscard(id ids.Group, disk ids.Disk, shard ids.Shard) bool {
	g := s.Group(id)
	_, member := s.Disks[disk]
	if g == nil || !member {
		return false
	}
	if g.Keeps(disk) && g.ShardOf(disk) == shard {
		return false
	}
	return s.Whole(g)
}

// HasLeft reports whether a disk is recorded as holding a former copy.
func (g *Group) HasLeft(disk ids.Disk) bool {
	return slices.ContainsFunc(g.Left, func(d Departure) bool { return d.Disk == disk })
}

// departures returns what g.Left should be after a change from was.
func (s *State) departures(was, g *Group) []Departure {
	if s.Format < SecondFormat {
		return nil
	}
	var left []Departure
	for _, disk := range was.InSync {
		if !slices.Contains(g.InSync, disk) {
			left = append(left, Departure{Disk: disk, Epoch: s.Epoch, Shard: was.ShardOf(disk)})
		}
	}
	// A disk that was joining has most of its copy or shard, and a recovery may need that. A stand-in
	// may have next to nothing, so it must not hide the disk that it stood in for.
	for _, disk := range was.Joining {
		if !was.Short && !slices.Contains(g.Members(), disk) && !g.HasLeft(disk) {
			left = append(left, Departure{Disk: disk, Epoch: s.Epoch, Shard: was.ShardOf(disk)})
		}
	}
	if len(left)+len(g.Left) == 0 {
		return nil
	}
	whole := s.Whole(g)
	left = slices.DeleteFunc(append(left, g.Left...), func(d Departure) bool {
		_, exists := s.Disks[d.Disk]
		discarding := whole && s.Up(d.Disk)
		return !exists || discarding || slices.Contains(g.InSync, d.Disk)
	})
	if len(left) == 0 {
		return nil
	}
	return slices.Clip(left[:min(len(left), 2*len(g.Home))])
}
