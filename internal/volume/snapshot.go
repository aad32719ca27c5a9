package volume

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

// A writer gives up a pause after firstPause, so that guests hardly notice a node that
// dies as it takes a snapshot. A busy cluster gets longer with each attempt.
const (
	firstPause   = time.Second
	longestPause = 8 * time.Second
)

// Snapshot freezes volumes at one instant, each under its name. It waits for those
// that are being settled.
func (g *Gateway) Snapshot(ctx context.Context, names map[ids.Volume]string) error {
	for limit := firstPause; ; {
		// Without a quorum a pause could not end.
		if err := g.node.Consensus.Sync(ctx); err != nil {
			return err
		}
		state, began := g.state(), time.Now()
		freeze, err := planFreeze(state, names)
		if err == nil {
			err = g.freeze(ctx, state, freeze, limit)
		}
		if !catalog.Refused(err, catalog.Outdated) {
			return err
		}
		// Guests get as long as they were held.
		held := time.Since(began)
		if held >= limit/2 {
			if limit == longestPause {
				return err // One stuck volume must not keep holding the others.
			}
			limit = min(2*limit, longestPause)
		}
		select {
		case <-time.After(max(held, rest)):
		case <-ctx.Done():
			return err
		}
	}
}

func planFreeze(state *catalog.State, names map[ids.Volume]string) (freeze catalog.Freeze, wait error) {
	now := time.Now().UTC()
	for _, id := range slices.Sorted(maps.Keys(names)) {
		v := state.Volume(id)
		if v == nil || v.Deleted {
			return freeze, refuse(catalog.NotFound, "the volume was deleted")
		}
		if err := cmp.Or(v.CheckLoaded(), v.CheckNewSnapshot(names[id])); err != nil {
			return freeze, err
		}
		if v.Writer == nil && v.Settled < v.Generation || v.Writer != nil && state.Nodes[v.Writer.Node].Down {
			wait = refuse(catalog.Outdated, "volume %q is still being settled after its last writer\nSee: kelpie status", v.Name)
		}
		label := catalog.Label{Name: names[id], ID: catalog.SnapshotID(rand.Text()), Created: now}
		freeze.Parts = append(freeze.Parts, catalog.FreezePart{Pause: v.Pause(), Label: label})
	}
	return freeze, wait
}

// freeze pauses the volumes' writers, and commits the snapshots or else lets them go on.
func (g *Gateway) freeze(ctx context.Context, state *catalog.State, freeze catalog.Freeze, limit time.Duration) error {
	written := slices.DeleteFunc(slices.Clone(freeze.Parts), func(p catalog.FreezePart) bool { return state.Volume(p.Pause.Volume).Writer == nil })
	pausing, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	pauses, pausing := errgroup.WithContext(pausing)
	for _, part := range written {
		v := state.Volume(part.Pause.Volume)
		pauses.Go(func() error {
			paused, err := wire.CallJSON[pauseRequest, bool](pausing, g.node.Endpoint, v.Writer.Node, opPause, pauseRequest{part.Pause, limit})
			if err != nil || !paused {
				return refuse(catalog.Outdated, "the writes to volume %q through node %s did not finish\nSee: kelpie status",
					v.Name, state.Nodes[v.Writer.Node].Name)
			}
			return nil
		})
	}
	err := pauses.Wait()
	if err == nil {
		err = g.node.Consensus.Propose(ctx, freeze)
	}
	if err != nil {
		var resumes sync.WaitGroup
		for _, part := range written {
			resumes.Go(func() { _ = g.node.Consensus.Propose(ctx, catalog.Resume{Pause: part.Pause}) }) // Its writer also sees to that.
		}
		resumes.Wait()
	}
	return err
}

type pauseRequest struct {
	Pause catalog.Pause
	Limit time.Duration
}

// pause holds a volume's writes for a snapshot, and reports whether it may be frozen.
func (g *Gateway) pause(ctx context.Context, _ ids.Node, q pauseRequest) (bool, error) {
	w := g.writerOf(q.Pause.Volume)
	if w == nil || w.Generation() != q.Pause.Generation {
		return false, nil
	}
	limit := min(q.Limit, longestPause)
	g.start(func() { g.endPause(q.Pause, limit) })
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return w.Pause(ctx, q.Pause.Turn) == nil, nil
}

// endPause ends a pause in the catalog, unless that happens within limit.
func (g *Gateway) endPause(p catalog.Pause, limit time.Duration) {
	for due := time.Now().Add(limit); g.ctx.Err() == nil; {
		state := g.state()
		if v := state.Volume(p.Volume); v == nil || v.Turn > p.Turn {
			return
		}
		if wait := time.Until(due); wait > 0 {
			_ = awaitNews(g.ctx, state, wait) // The loop's condition sees why.
		} else {
			_ = g.propose(catalog.Resume{Pause: p}) // A failure shows in the state.
		}
	}
}
