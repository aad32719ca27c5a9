package catalog

import (
	"maps"
	"math/bits"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// ShardOf returns the shard that a disk holds of the group's objects, or is to hold.
func (g *Group) ShardOf(disk ids.Disk) ids.Shard {
	if !g.Coded {
		return 0
	}
	if i := slices.Index(g.Home, disk); i >= 0 {
		return ids.Shard(i)
	}
	return g.Former[disk]
}

// Worth counts the copies, or the different shards, on those in-sync disks that
// match. While a shard moves, two disks have it.
func (g *Group) Worth(match func(ids.Disk) bool) int {
	if !g.Coded {
		return count(g.InSync, match)
	}
	var shards uint32
	for _, disk := range g.InSync {
		if match(disk) {
			shards |= 1 << g.ShardOf(disk)
		}
	}
	return bits.OnesCount32(shards)
}

// AnyDisk matches every disk.
func AnyDisk(ids.Disk) bool { return true }

// movedTo returns the group with a new home. A disk that is joining stops, unless its
// place stays as it was.
func (g Group) movedTo(home []ids.Disk, zoneOf func(ids.Disk) string) Group {
	moved := g
	if moved.Home = home; g.Coded {
		if moved.Home = g.seat(home, zoneOf); moved.Home == nil {
			return g
		}
		moved.Former = nil
		for _, disk := range g.InSync {
			if !slices.Contains(home, disk) {
				moved.Former = with(moved.Former, disk, g.ShardOf(disk))
			}
		}
	}
	moved.Joining = slices.DeleteFunc(slices.Clone(g.Joining), func(d ids.Disk) bool {
		return !slices.Contains(home, d) || moved.ShardOf(d) != g.ShardOf(d)
	})
	return moved
}

// seat orders a new home so that its in-sync disks keep their shards, and any other takes
// over the shard that its zone has. Or the zone would hold two while the group moves. It
// returns nil if two claim the same one: the move must wait until one of them has left.
func (g *Group) seat(home []ids.Disk, zoneOf func(ids.Disk) string) []ids.Disk {
	seated, claimed := slices.Clone(home), make([]bool, len(home))
	for _, disk := range home {
		i := slices.Index(g.InSync, disk)
		if i < 0 {
			i = slices.IndexFunc(g.InSync, func(d ids.Disk) bool { return zoneOf(d) == zoneOf(disk) })
		}
		if i < 0 {
			continue
		}
		from, to := slices.Index(seated, disk), g.ShardOf(g.InSync[i])
		if claimed[to] {
			return nil
		}
		seated[from], seated[to], claimed[to] = seated[to], seated[from], true
	}
	// A disk that returns gets its former shard, if that is free, and so has little to fetch.
	for _, departure := range g.Left {
		from, to := slices.Index(seated, departure.Disk), departure.Shard
		if from >= 0 && !claimed[from] && !claimed[to] {
			seated[from], seated[to], claimed[to] = seated[to], seated[from], true
		}
	}
	return seated
}

func (s *State) zoneOf(disk ids.Disk) string { return s.Nodes[s.Disks[disk].Node].Zone }

// forgetFormer drops the shards of the disks that are no longer in sync.
func (g *Group) forgetFormer() {
	if len(g.Former) > 0 {
		g.Former = maps.Clone(g.Former)
		maps.DeleteFunc(g.Former, func(d ids.Disk, _ ids.Shard) bool { return !slices.Contains(g.InSync, d) })
	}
	if len(g.Former) == 0 {
		g.Former = nil
	}
}
