package steward

import (
	"cmp"
	"context"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

const opRelieve wire.Op = 0x0240

// Relieve has the leader find stand-ins for groups whose writes wait for a disk that is
// down. A group that has no stand-in goes on waiting.
func (s *Steward) Relieve(ctx context.Context, groups []ids.Group) error {
	_, err := consensus.Ask[[]ids.Group, struct{}](ctx, s.config.Consensus, opRelieve, groups)
	return err
}

func (s *Steward) serveRelieve(ctx context.Context, o *consensus.Office, _ ids.Node, groups []ids.Group) (struct{}, error) {
	state := s.config.Catalog.State()
	c := PlanRelief(state, s.withSoundSurvivors(ctx, state, groups))
	if len(c.Homes) == 0 {
		return struct{}{}, nil
	}
	err := o.ProposeUnleased(ctx, owners(state, c.Down), func(u catalog.Unleased) catalog.Command {
		c.Unleased = u
		return c
	})
	if err == nil {
		s.config.Log.Warn("stand-ins take the place of disks that are down, so that writes go on", "groups", len(c.Homes))
	}
	return struct{}{}, err
}

// withSoundSurvivors returns the groups whose in-sync disks that count as up do take a write.
// One may have died a moment ago. To go on from it alone would drop the last disk that can return.
func (s *Steward) withSoundSurvivors(ctx context.Context, state *catalog.State, groups []ids.Group) []ids.Group {
	groups = slices.DeleteFunc(slices.Clone(groups), func(id ids.Group) bool { return !state.Blocked(id) })
	var survivors []ids.Disk
	for _, id := range groups {
		survivors = append(survivors, slices.DeleteFunc(slices.Clone(state.Group(id).InSync), func(d ids.Disk) bool { return !state.Up(d) })...)
	}
	reports := survey(ctx, s.config, state, owners(state, survivors), func(disks []ids.Disk) check {
		ping := slices.DeleteFunc(slices.Clone(disks), func(d ids.Disk) bool { return !slices.Contains(survivors, d) })
		return check{Disks: disks, Ping: ping, Limit: patientLimit}
	})
	unsound := func(disk ids.Disk) bool {
		r := reports[state.Disks[disk].Node]
		return state.Up(disk) && (r == nil || r.Faults[disk] != "")
	}
	return slices.DeleteFunc(groups, func(id ids.Group) bool { return slices.ContainsFunc(state.Group(id).InSync, unsound) })
}

// PlanRelief returns the command that lets those of some groups take writes that can.
func PlanRelief(s *catalog.State, groups []ids.Group) catalog.Relieve {
	c := catalog.Relieve{Homes: map[ids.Group][]ids.Disk{}}
	for _, id := range groups {
		if !s.Blocked(id) {
			continue
		}
		down := slices.DeleteFunc(slices.Clone(s.Group(id).InSync), s.Up)
		if home := homeWithStandIns(s, id, down); home != nil {
			c.Homes[id] = home
			c.Down = append(c.Down, down...)
		}
	}
	slices.Sort(c.Down)
	c.Down = slices.Compact(c.Down)
	return c
}

// homeWithStandIns replaces as few of a group's home disks as will let it take writes. It
// returns nil if none will.
func homeWithStandIns(s *catalog.State, id ids.Group, down []ids.Disk) []ids.Disk {
	g := s.Group(id)
	home := slices.Clone(g.Home)
	// The disks that are still in sync are replaced last: they have the least to fetch if
	// they return.
	vacant := slices.DeleteFunc(slices.Clone(home), s.Up)
	slices.SortStableFunc(vacant, func(a, b ids.Disk) int {
		return cmp.Compare(slices.Index(g.InSync, a), slices.Index(g.InSync, b))
	})
	for _, disk := range vacant {
		if _, ok := s.Relieved(id, home, down); ok {
			return home
		}
		if standIn := standInFor(s, id, home, disk); standIn != 0 {
			home[slices.Index(home, disk)] = standIn
		}
	}
	if _, ok := s.Relieved(id, home, down); ok {
		return home
	}
	return nil
}

// standInFor returns a disk that could take the place of one of home, or 0. One with a
// former copy is best. Otherwise the choice varies, so that the work spreads, and so that a
// disk which could not take the group is not chosen for ever.
func standInFor(s *catalog.State, id ids.Group, home []ids.Disk, vacant ids.Disk) (best ids.Disk) {
	g := s.Group(id)
	taken := map[string]bool{}
	for _, disk := range slices.Concat(home, slices.DeleteFunc(slices.Clone(g.InSync), func(d ids.Disk) bool { return !s.Up(d) })) {
		if d, exists := s.Disks[disk]; exists && disk != vacant {
			taken[s.Nodes[d.Node].Zone] = true
		}
	}
	score := func(disk ids.Disk) uint64 {
		if g.HasLeft(disk) {
			return ^uint64(0)
		}
		return ids.Mix(uint64(disk) + ids.Mix(uint64(id)+uint64(g.Epoch)<<32))
	}
	for _, d := range s.Placeable(false) {
		if s.Up(d.ID) && d.Weight > 0 && !taken[d.Zone] && (best == 0 || score(d.ID) > score(best)) {
			best = d.ID
		}
	}
	return best
}
