package steward

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// choreGap is the least time between two scans of all groups for one duty.
const choreGap = 250 * time.Millisecond

// leader is a node during one term in office.
type leader struct {
	Config
	office *consensus.Office
}

// eject commits e once the nodes that it concerns hold no lease.
func (l leader) eject(ctx context.Context, e catalog.Eject) error {
	state := l.Catalog.State()
	disks := slices.Concat(slices.Collect(maps.Keys(e.Faults)), e.Surplus)
	err := l.office.ProposeUnleased(ctx, slices.Concat(e.Nodes, owners(state, disks)), func(u catalog.Unleased) catalog.Command {
		e.Unleased = u
		return e
	})
	if err != nil {
		return err
	}
	for _, node := range e.Nodes {
		l.Log.Warn("a node is down", "node", state.Nodes[node].Name)
	}
	for disk, why := range e.Faults {
		l.Log.Warn(state.DescribeDisk(disk)+" is down", "why", why)
	}
	return nil
}

// owners returns the nodes of those disks that exist.
func owners(s *catalog.State, disks []ids.Disk) (nodes []ids.Node) {
	for _, id := range disks {
		if d, ok := s.Disks[id]; ok {
			nodes = append(nodes, d.Node)
		}
	}
	return nodes
}

// shed takes disks out of the groups that can now spare them.
func (l leader) shed(ctx context.Context, s *catalog.State) (acted bool, err error) {
	surplus := s.Surplus()
	if len(surplus) == 0 {
		return false, nil
	}
	if err := l.awaitTurn(ctx); err != nil {
		return true, err
	}
	return true, l.eject(ctx, catalog.Eject{Surplus: surplus})
}

// follow runs chore whenever nodes, disks or groups have changed, and again if
// it fails.
func (l leader) follow(ctx context.Context, chore func(context.Context, *catalog.State) (acted bool, err error)) {
	for {
		state := l.Catalog.State()
		acted, err := chore(ctx, state)
		if err != nil && ctx.Err() == nil {
			l.Log.Debug("the leader will try again", "error", err)
		}
		if !poll.Sleep(ctx, choreGap) {
			return
		}
		if !acted && err == nil {
			awaitChange(ctx, l.Catalog, state, sameLayout)
		}
	}
}

// awaitChange returns when the catalog is no longer the same as old, or ctx ends.
func awaitChange(ctx context.Context, c *catalog.Catalog, old *catalog.State, same func(a, b *catalog.State) bool) {
	for s := c.State(); same(old, s); s = c.State() {
		select {
		case <-s.Superseded():
		case <-ctx.Done():
			return
		}
	}
}

func sameNodes(a, b *catalog.State) bool {
	return maps.EqualFunc(a.Nodes, b.Nodes, func(m, n catalog.Node) bool {
		return m.Zone == n.Zone && m.Mode == n.Mode && m.Down == n.Down
	})
}

func sameLayout(a, b *catalog.State) bool { return sameNodes(a, b) && a.SameGroups(b) }
