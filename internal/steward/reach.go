package steward

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// reachLimit is how long a node has to answer a voter's ping.
	reachLimit = 300 * time.Millisecond
	// handOverGap is the least time between two handovers by one node, in case
	// the broken link keeps moving.
	handOverGap = 30 * time.Second
)

// mediator passes the lead to a voter that reaches more nodes. The catalog comes
// only from the leader, so the guests of a node that has lost that one link would
// wait for as long as it is broken.
type mediator struct {
	handedOver time.Time
}

func (m *mediator) keep(ctx context.Context, l leader) {
	for sleep(ctx, time.Until(m.handedOver.Add(handOverGap))) {
		state := l.Catalog.State()
		if len(downNodes(state)) == 0 {
			awaitChange(ctx, l.Catalog, state, sameNodes)
			continue
		}
		if heirs := l.betterConnected(ctx, state); len(heirs) > 0 {
			l.Log.Warn("other voters reach a node that this one cannot: one of them is to lead",
				"voters", consensus.NameNodes(state, heirs...))
			// The term ends before the call does.
			if err := l.Consensus.HandOver(ctx, heirs); err == nil || ctx.Err() != nil {
				m.handedOver = time.Now()
			}
		}
		waiting, cancel := context.WithTimeout(ctx, round)
		awaitChange(waiting, l.Catalog, state, sameNodes)
		cancel()
	}
}

func downNodes(s *catalog.State) []ids.Node {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Nodes)), func(n ids.Node) bool { return !s.Nodes[n].Down })
}

// betterConnected returns the voters that reach every node that the leader does,
// and more. So while the links stay as they are, the lead never comes back.
//
// It looks three times, as a node that is just returning answers some voters
// before others. Only the last look is at all nodes.
func (l leader) betterConnected(ctx context.Context, s *catalog.State) []ids.Node {
	down := downNodes(s)
	heirs := except(l.Consensus.Voters(), append(downNodes(s), l.Self))
	for _, nodes := range [][]ids.Node{down, down, slices.Collect(maps.Keys(s.Nodes))} {
		if len(heirs) == 0 {
			break
		}
		next := time.Now().Add(reachLimit)
		missed := l.missedBy(ctx, append(slices.Clone(heirs), l.Self), nodes)
		heirs = slices.DeleteFunc(heirs, func(voter ids.Node) bool {
			theirs, answered := missed[voter]
			return !answered || len(theirs) >= len(missed[l.Self]) || len(except(theirs, missed[l.Self])) > 0
		})
		sleep(ctx, time.Until(next))
	}
	return heirs
}

// missedBy returns, for each voter that answers, which of nodes it cannot reach.
func (l leader) missedBy(ctx context.Context, voters, nodes []ids.Node) map[ids.Node][]ids.Node {
	ctx, cancel := patiently(ctx, reachLimit+answerMargin)
	defer cancel()
	return gather(voters, func(voter ids.Node) ([]ids.Node, bool) {
		missed, err := wire.CallJSON[[]ids.Node, []ids.Node](ctx, l.Endpoint, voter, opReach, nodes)
		return missed, err == nil
	})
}

// serveReach returns those of nodes that do not answer this one.
func (s *Steward) serveReach(ctx context.Context, _ ids.Node, nodes []ids.Node) ([]ids.Node, error) {
	ctx, cancel := patiently(ctx, reachLimit)
	defer cancel()
	missed := gather(nodes, func(node ids.Node) (struct{}, bool) {
		return struct{}{}, node != s.config.Self && s.config.Endpoint.Ping(ctx, node) != nil
	})
	return slices.Collect(maps.Keys(missed)), nil
}

// gather calls f for each distinct node, all at once, and returns the values that
// it says to keep.
func gather[T any](nodes []ids.Node, f func(ids.Node) (_ T, keep bool)) map[ids.Node]T {
	var mu sync.Mutex
	var calls sync.WaitGroup
	values := map[ids.Node]T{}
	for _, node := range slices.Compact(slices.Sorted(slices.Values(nodes))) {
		calls.Go(func() {
			if value, keep := f(node); keep {
				mu.Lock()
				defer mu.Unlock()
				values[node] = value
			}
		})
	}
	calls.Wait()
	return values
}
