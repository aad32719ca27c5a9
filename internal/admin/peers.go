package admin

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

// What one node's Admin asks of another's.
const (
	opReport    wire.Op = 0x0501
	opUsage     wire.Op = 0x0502
	opScrub     wire.Op = 0x0503
	opHearsay   wire.Op = 0x0504
	opTraffic   wire.Op = 0x0510
	opRoom      wire.Op = 0x0520
	opProbeDisk wire.Op = 0x0521
	opProbeLink wire.Op = 0x0522
)

// pollTimeout is how long a node has to say what it knows without any I/O.
const pollTimeout = time.Second

// pollNodes puts a quick question to nodes, and returns the answers that came.
func pollNodes[Q, R any](ctx context.Context, e *wire.Endpoint, nodes []ids.Node, op wire.Op, q Q) map[ids.Node]R {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	answers, _ := askEach(nodes, func(n ids.Node) (R, error) { return wire.CallJSON[Q, R](ctx, e, n, op, q) })
	return answers
}

// pollCurrent is current and a poll of every node, side by side, so that a
// silent node and a lost quorum do not add their delays.
func pollCurrent[Q, R any](ctx context.Context, a *Admin, op wire.Op, q Q) (s *catalog.State, quorum bool, answers map[ids.Node]R) {
	// A catalog that has not been read since the start lacks even the voters.
	asked := append(nodesOf(a.node.Catalog.State()), a.node.Consensus.Voters()...)
	if !slices.Contains(asked, a.node.Self) { // The log is lost too, or has yet to arrive.
		asked = append(a.node.Consensus.Known(), a.node.Self)
	}
	asked = slices.Compact(slices.Sorted(slices.Values(asked)))
	var polling sync.WaitGroup
	polling.Go(func() { answers = pollNodes[Q, R](ctx, a.node.Endpoint, asked, op, q) })
	s, quorum = a.current(ctx)
	polling.Wait()
	joined := slices.DeleteFunc(nodesOf(s), func(n ids.Node) bool { return slices.Contains(asked, n) })
	maps.Copy(answers, pollNodes[Q, R](ctx, a.node.Endpoint, joined, op, q))
	maps.DeleteFunc(answers, func(n ids.Node, _ R) bool { return quorum && s.Nodes[n].ID != n })
	return s, quorum, answers
}

// askEach runs ask for all nodes at once, and waits for them all.
func askEach[R any](nodes []ids.Node, ask func(ids.Node) (R, error)) (map[ids.Node]R, map[ids.Node]error) {
	answers, failures := map[ids.Node]R{}, map[ids.Node]error{}
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, n := range nodes {
		asking.Go(func() {
			answer, err := ask(n)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures[n] = err
			} else {
				answers[n] = answer
			}
		})
	}
	asking.Wait()
	return answers, failures
}

func nodesOf(s *catalog.State) []ids.Node { return slices.Sorted(maps.Keys(s.Nodes)) }
