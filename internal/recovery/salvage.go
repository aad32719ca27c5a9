package recovery

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/store"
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
	err := c.disk.Salvage(gathering, state, groups)
	salvaged := catalog.Salvaged{Disk: c.disk.ID(), Groups: map[ids.Group]ids.Epoch{}, NoRoom: errors.Is(err, store.ErrNoSpace)}
	if err != nil && !salvaged.NoRoom {
		return 0, err
	}
	if salvaged.NoRoom {
		poll.Sleep(ctx, time.Second) // If no disk has room, the groups go round and round.
	}
	salvaged.Position = catalog.JournalPosition(c.disk.Store().Position())
	for _, id := range groups {
		salvaged.Groups[id] = state.Group(id).Epoch
	}
	if err := errors.Join(err, c.propose(ctx, salvaged)); err != nil {
		return 0, err
	}
	return len(groups), nil
}
