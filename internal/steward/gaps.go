package steward

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// minDeadGaps is how many gaps make it worth asking every disk.
	minDeadGaps = 4
	// The pause between rounds grows while disks keep dead layers.
	minGapPause, maxGapPause = time.Second, time.Minute
	censusLimit              = 10 * time.Second
)

// gapCloser has the catalog forget the layers that rollbacks went back on: see
// catalog.CloseGaps.
//
// A block that is left in a closed gap would show in the volume. So every disk of the
// cluster must be without one, whether it is in sync or not. Disks copy layers from each
// other, and one could pass a layer on and prune it behind the back of a single census.
// Therefore there are two. If no disk dropped a layer between them, there was an instant at
// which none had those layers, and the second has waited for the copies then under way.
type gapCloser struct {
	leader
	seen    ids.Epoch           // Volumes that have lost no view since need no new look.
	pending map[ids.Volume]bool // These may have enough dead gaps.
}

type censusRequest struct {
	Epoch  ids.Epoch
	Volume ids.Volume
}

// census has the answers of the disks that gave one.
type census = map[ids.Disk]catalog.Census

func closeGaps(ctx context.Context, l leader) {
	c := gapCloser{leader: l, pending: map[ids.Volume]bool{}}
	for pause := minGapPause; poll.Sleep(ctx, pause); {
		state := l.Catalog.State()
		if state.Format >= catalog.SecondFormat && c.round(ctx, state) {
			pause = min(2*pause, maxGapPause)
			continue
		}
		pause = minGapPause
		select {
		case <-state.Superseded():
		case <-ctx.Done():
		}
	}
}

// round reports whether there are gaps to close, and it could close none.
func (c *gapCloser) round(ctx context.Context, state *catalog.State) (stuck bool) {
	for disk := range state.Disks {
		if !state.Up(disk) {
			return false // Its return changes the catalog.
		}
	}
	for v := range state.AllVolumes() {
		if v.Pruned > c.seen {
			c.pending[v.ID] = true
		}
	}
	c.seen = state.Epoch

	progress := false
	for _, id := range slices.Sorted(maps.Keys(c.pending)) {
		var gaps []catalog.Span
		if v := state.Volume(id); v != nil {
			gaps = v.DeadGaps()
		}
		if len(gaps) < minDeadGaps {
			delete(c.pending, id)
		} else if c.closeEmpty(ctx, state, id, gaps) {
			progress = true
		}
	}
	return len(c.pending) > 0 && !progress
}

// closeEmpty closes those of a volume's dead gaps in which no disk can have a block, and
// reports whether there were any.
func (c *gapCloser) closeEmpty(ctx context.Context, state *catalog.State, volume ids.Volume, gaps []catalog.Span) bool {
	first := c.takeCensus(ctx, state, volume)
	second := c.takeCensus(ctx, state, volume)
	command := catalog.CloseGaps{
		Volume: volume,
		Gaps:   provedEmpty(gaps, first, second),
		Seen:   catalog.RecordProgress{Epoch: state.Epoch, Positions: map[ids.Disk]catalog.JournalPosition{}},
	}
	for disk, answer := range second {
		command.Seen.Positions[disk] = answer.Position
	}
	if len(command.Gaps) == 0 || len(second) < len(state.Disks) {
		return false
	}
	return c.office.Propose(ctx, command) == nil
}

func (c *gapCloser) takeCensus(ctx context.Context, state *catalog.State, volume ids.Volume) census {
	all := census{}
	for _, disks := range askAll[census](ctx, c.Endpoint, state, opCensus, censusRequest{state.Epoch, volume}, censusLimit) {
		maps.Copy(all, disks)
	}
	return all
}

// provedEmpty returns the gaps in which the disks of the second census have no block. That
// census began after the first had ended. The catalog sees to it that those are all the
// disks, and that none was opened meanwhile.
func provedEmpty(gaps []catalog.Span, first, second census) []catalog.Span {
	var held []catalog.Span
	for disk, after := range second {
		before, answered := first[disk]
		if !answered || before.Drops != after.Drops {
			return nil
		}
		for _, layer := range after.Layers {
			held = append(held, catalog.Span{First: layer, Last: layer})
		}
	}
	return slices.DeleteFunc(slices.Clone(gaps), catalog.Union(held).Overlaps)
}
