package steward

import (
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// needs says which of the disks that are down hold up writes.
type needs struct {
	// awaited disks are in sync in a group that cannot spare them.
	awaited map[ids.Disk]bool
	// replaceable disks are home to such a group, which could use another disk.
	replaceable map[ids.Disk]bool
}

func findNeeds(s *catalog.State) needs {
	n := needs{awaited: map[ids.Disk]bool{}, replaceable: map[ids.Disk]bool{}}
	zones := workingZones(s, s.Up)
	for id, g := range s.Groups() {
		stuck := g.Short
		for _, d := range g.InSync {
			if !s.Up(d) {
				n.awaited[d], stuck = true, true
			}
		}
		if !stuck || g.Worth(s.Up) < min(g.Worth(catalog.AnyDisk), s.Policies[id.Policy()].Needed()) {
			continue // It is not stuck, or there is nothing to copy from.
		}
		for _, d := range g.Home {
			if !s.Up(d) && hasStandIn(s, zones, g.Home, d) {
				n.replaceable[d] = true
			}
		}
	}
	return n
}

// workingZones returns the zones in which a disk is up and could take groups.
func workingZones(s *catalog.State, up func(ids.Disk) bool) map[string]bool {
	zones := map[string]bool{}
	for _, d := range s.Placeable(false) {
		if up(d.ID) && d.Weight > 0 {
			zones[d.Zone] = true
		}
	}
	return zones
}

// hasStandIn reports whether one of zones is free to take the place of disk.
func hasStandIn(s *catalog.State, zones map[string]bool, home []ids.Disk, disk ids.Disk) bool {
	for zone := range zones {
		taken := func(d ids.Disk) bool { return d != disk && s.Nodes[s.Disks[d].Node].Zone == zone }
		if !slices.ContainsFunc(home, taken) {
			return true
		}
	}
	return false
}

// needsCache spares each node's sentry a scan of the groups in every round.
type needsCache struct {
	mu    sync.Mutex
	state *catalog.State
	needs needs
}

func (c *needsCache) of(s *catalog.State) needs {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state == nil || !sameLayout(c.state, s) {
		c.state, c.needs = s, findNeeds(s)
	}
	return c.needs
}
