package steward

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/placement"
)

// PlacementPending reports whether the leader has yet to give some group of
// this state a new home. It is cheap while disks and homes stay as they are.
func (s *Steward) PlacementPending(state *catalog.State) bool {
	for _, p := range state.Policies {
		if len(s.placer.moves(state, p)) > 0 {
			return true
		}
	}
	return false
}

// placer remembers the last plan for each policy.
type placer struct {
	mu    sync.Mutex
	plans map[ids.Policy]plan
}

// plan is the moves that follow from disks and homes.
type plan struct {
	disks []placement.Disk
	homes [][]ids.Disk
	moves map[ids.Group][]ids.Disk
}

func (p *placer) place(ctx context.Context, l leader, s *catalog.State) (acted bool, _ error) {
	for _, policy := range s.Policies {
		moves := maps.Clone(p.moves(s, policy))
		maps.DeleteFunc(moves, func(id ids.Group, _ []ids.Disk) bool { return s.Pinned(id) })
		if len(moves) == 0 {
			continue
		}
		if err := l.awaitTurn(ctx); err != nil {
			return true, err
		}
		// The wait may have been long.
		now := l.Catalog.State()
		if !sameNodes(s, now) || !maps.Equal(s.Disks, now.Disks) {
			return true, nil
		}
		maps.DeleteFunc(moves, func(id ids.Group, _ []ids.Disk) bool { return now.Pinned(id) })
		if err := l.office.Propose(ctx, catalog.Place{Homes: moves}); err != nil {
			return true, err
		}
		l.Log.Info("groups have new homes", "policy", policy.String(), "groups", len(moves))
		acted = true
	}
	return acted, nil
}

func (p *placer) moves(s *catalog.State, policy *catalog.Policy) map[ids.Group][]ids.Disk {
	homes := policy.Homes()
	disks := usableDisks(s, policy.Width(), homes)
	p.mu.Lock()
	defer p.mu.Unlock()
	last := p.plans[policy.ID()]
	if !slices.Equal(last.disks, disks) || !slices.EqualFunc(last.homes, homes, slices.Equal) {
		last = plan{disks, homes, findMoves(policy.Scheme, disks, homes)}
		p.plans[policy.ID()] = last
	}
	return last.moves
}

// findMoves returns none if the zones are too few.
func findMoves(scheme catalog.Scheme, disks []placement.Disk, homes [][]ids.Disk) map[ids.Group][]ids.Disk {
	placed, _ := placement.Place(scheme.ID(), len(homes), scheme.Width(), disks, homes)
	moves := map[ids.Group][]ids.Disk{}
	for n, home := range placed {
		if !slices.Equal(home, homes[n]) {
			moves[ids.NewGroup(scheme.ID(), n)] = home
		}
	}
	return moves
}

// usableDisks leaves abandoned disks out, but for as many zones of them as a
// group needs to be placed at all. It keeps those that are home to the most.
func usableDisks(s *catalog.State, width int, homes [][]ids.Disk) []placement.Disk {
	disks := s.Placeable(false)
	zones := workingZones(s, func(ids.Disk) bool { return true })
	if len(zones) >= width {
		return disks
	}
	groups := map[ids.Disk]int{}
	for _, home := range homes {
		for _, d := range home {
			groups[d]++
		}
	}
	abandoned, load := map[string][]placement.Disk{}, map[string]int{}
	for _, d := range s.Placeable(true) {
		if !zones[d.Zone] && d.Weight > 0 {
			abandoned[d.Zone] = append(abandoned[d.Zone], d)
			load[d.Zone] += groups[d.ID]
		}
	}
	best := slices.SortedFunc(maps.Keys(abandoned), func(a, b string) int { return cmp.Or(load[b]-load[a], cmp.Compare(a, b)) })
	for _, zone := range best[:min(len(best), width-len(zones))] {
		disks = append(disks, abandoned[zone]...)
	}
	return disks
}
