package catalog

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/placement"
)

// Policy is a scheme with its groups. It exists while a volume uses it.
type Policy struct {
	Scheme
	Volumes int
	Groups  []*Group
}

// Homes returns the placement that is in force.
func (p *Policy) Homes() [][]ids.Disk {
	homes := make([][]ids.Disk, len(p.Groups))
	for n, g := range p.Groups {
		homes[n] = g.Home
	}
	return homes
}

// Placeable returns the disks that are not being drained, in order. Abandoned
// ones are among them only if asked for.
func (s *State) Placeable(abandoned bool) []placement.Disk {
	var disks []placement.Disk
	for _, id := range slices.Sorted(maps.Keys(s.Disks)) {
		d := s.Disks[id]
		n := s.Nodes[d.Node]
		if d.Mode != Draining && n.Mode != Draining && (abandoned || !d.Abandoned) {
			disks = append(disks, placement.Disk{ID: id, Zone: n.Zone, Weight: d.Size})
		}
	}
	return disks
}

// Zones returns how many zones have a disk that is not being drained.
func (s *State) Zones() int {
	zones := map[string]bool{}
	for _, d := range s.Placeable(true) {
		zones[d.Zone] = true
	}
	return len(zones)
}

// Place gives groups new homes. The placement is computed by whoever proposes
// it, so that applying the log does not depend on floating point or on the
// algorithm staying as it is.
type Place struct {
	Homes map[ids.Group][]ids.Disk
}

func (c Place) apply(s *State) error {
	for _, id := range slices.Sorted(maps.Keys(c.Homes)) {
		if s.Group(id) == nil {
			return refuse(Outdated, "there is no group %v", id)
		}
		if err := s.checkHome(s.Policies[id.Policy()].Scheme, c.Homes[id]); err != nil {
			return err
		}
	}
	s.editGroups(func(id ids.Group, g Group) Group {
		if home, ok := c.Homes[id]; ok && !s.Pinned(id) {
			return g.movedTo(home, s.zoneOf)
		}
		return g
	})
	return nil
}

func (s *State) checkHome(scheme Scheme, home []ids.Disk) error {
	var zones []string
	for _, id := range home {
		d, ok := s.Disks[id]
		zone := s.Nodes[d.Node].Zone
		if !ok || slices.Contains(zones, zone) {
			return refuse(Outdated, "the disks or their zones changed meanwhile")
		}
		zones = append(zones, zone)
	}
	if len(home) != scheme.Width() {
		return refuse(Invalid, "a group of %v cannot be placed on %d disks", scheme, len(home))
	}
	return nil
}

// SetGroups sets how many groups each new policy gets. Existing policies keep theirs.
type SetGroups struct{ Groups int }

func (SetGroups) since() Format { return SecondFormat }

func (c SetGroups) apply(s *State) error {
	if c.Groups < 1 || c.Groups > ids.GroupsPerPolicy || bits.OnesCount(uint(c.Groups)) != 1 {
		return refuse(Invalid, "the number of groups must be a power of two up to %d, not %d", ids.GroupsPerPolicy, c.Groups)
	}
	s.Settings.Groups = c.Groups
	return nil
}

func (s *State) groupsOfNewPolicy() int { return cmp.Or(s.Settings.Groups, ids.GroupsPerPolicy) }

// newPolicy makes a policy whose groups, being empty, are all in sync.
func (s *State) newPolicy(scheme Scheme, homes [][]ids.Disk) (*Policy, error) {
	if len(homes) != s.groupsOfNewPolicy() {
		return nil, refuse(Outdated, "the last volume of %v was deleted meanwhile", scheme)
	}
	p := &Policy{Scheme: scheme}
	for _, home := range homes {
		if err := s.checkHome(scheme, home); err != nil {
			return nil, err
		}
		g := Group{Epoch: s.Epoch, Coded: scheme.Coded(), Home: home, InSync: home}
		for _, d := range home {
			if !s.Up(d) {
				g = g.Eject(d, scheme.Minimum())
			}
		}
		p.Groups = append(p.Groups, &g)
	}
	return p, nil
}
