package steward

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// A command that changes thousands of groups takes every node a while to apply, and a
// node serves no request that is newer than its catalog. So such commands take turns,
// at the pace of the slowest node. Nothing that a guest waits for takes a turn.

const (
	// turnLimit is the least time that a turn waits for a node to catch up.
	turnLimit = time.Second
	// longestQueue is the longest that a disk waits for its turn.
	longestQueue = time.Minute
)

// AwaitTurn returns when this node may propose changes to many groups. It may also go
// ahead if the leader is of a release that gives no turns, or there is none for long.
func (s *Steward) AwaitTurn(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, longestQueue)
	defer cancel()
	_, _ = consensus.Ask[struct{}, struct{}](ctx, s.config.Consensus, opTurn, struct{}{})
}

func (s *Steward) serveTurn(ctx context.Context, o *consensus.Office, _ ids.Node, _ struct{}) (struct{}, error) {
	return struct{}{}, leader{s.config, o}.awaitTurn(ctx)
}

// awaitTurn waits for the nodes to apply what is committed, and then as long again, so
// that they have half of their time for guests.
func (l leader) awaitTurn(ctx context.Context) error {
	select {
	case l.turns <- struct{}{}:
		defer func() { <-l.turns }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	// The command of the last turn may be on its way, and should be waited for too.
	if err := l.Consensus.Sync(ctx); err != nil {
		return err
	}
	state, began := l.Catalog.State(), time.Now()
	c := check{Epoch: state.Epoch, Limit: max(turnLimit, l.strain.limit(began))}
	up := except(slices.Collect(maps.Keys(state.Nodes)), downNodes(state))
	took := gather(up, func(node ids.Node) (time.Duration, bool) {
		r := l.check(ctx, node, c, c.Limit+answerMargin)
		return time.Since(began), r != nil
	})
	var rest time.Duration
	for _, d := range took {
		rest = max(rest, d)
	}
	poll.Sleep(ctx, rest)
	return context.Cause(ctx)
}
