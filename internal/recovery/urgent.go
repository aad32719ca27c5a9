package recovery

import (
	"context"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// urgent reports whether guests' writes wait for a group's catch-up.
func urgent(state *catalog.State, id ids.Group) bool {
	return state.Blocked(id) || state.Group(id).Short
}

func urgentAmong(state *catalog.State, groups []ids.Group) []ids.Group {
	return slices.DeleteFunc(slices.Clone(groups), func(id ids.Group) bool { return !urgent(state, id) })
}

// urgentWork returns the groups in which guests wait for a disk.
func urgentWork(state *catalog.State, disk ids.Disk) []ids.Group {
	return append(groupsToSalvage(state, disk), urgentAmong(state, groupsBehind(state, disk))...)
}

// untilUrgent returns a context for a round that starts under a state. It ends when the disk
// gets more urgent work than it had then: at a low recovery rate a round can last hours.
func (c *catchUp) untilUrgent(ctx context.Context, state *catalog.State) (round context.Context, stop func()) {
	round, cancel := context.WithCancel(ctx)
	known := len(urgentWork(state, c.disk.ID()))
	var watching sync.WaitGroup
	watching.Go(func() {
		defer cancel()
		for round.Err() == nil && len(urgentWork(state, c.disk.ID())) <= known {
			c.awaitGroups(round, state)
			state = c.node.Catalog.State()
		}
	})
	return round, func() {
		cancel()
		watching.Wait()
	}
}
