package recovery

import (
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// groupsToSalvage returns the groups in which a recovery has left a disk to gather what the
// others hold.
func groupsToSalvage(state *catalog.State, disk ids.Disk) (groups []ids.Group) {
	for id, g := range state.Groups() {
		if g.Salvaging && slices.Contains(g.InSync, disk) {
			groups = append(groups, id)
		}
	}
	return groups
}

// salvage gathers some groups, and returns how many. Guests wait for it, so it is not paced.
func (c *catchUp) salvage(ctx context.Context, state *catalog.State, groups []ids.Group) (int, error) {
	// Groups go back into service a few at a time.
	const atOnce = 64
	// A donor that hangs must not hold the work for ever. What was gathered stays.
	const limit = time.Minute

	groups = groups[:min(len(groups), atOnce)]
	gathering, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	if err := c.disk.Salvage(gathering, state, groups); err != nil {
		return 0, err
	}
	salvaged := catalog.Salvaged{Disk: c.disk.ID(), Groups: map[ids.Group]ids.Epoch{}}
	for _, id := range groups {
		salvaged.Groups[id] = state.Group(id).Epoch
	}
	if err := c.propose(ctx, salvaged); err != nil {
		return 0, err
	}
	return len(groups), nil
}
