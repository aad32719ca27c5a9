package admin

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// maxGoBetweens is how many nodes are asked about those that this one cannot reach.
	maxGoBetweens = 2
	// hearsayTimeout is how long they wait for an answer.
	hearsayTimeout = 300 * time.Millisecond
)

// stalls returns a problem for the requests that have waited too long at this node.
func (a *Admin) stalls() []health.Trouble {
	state := a.node.Catalog.State()
	var stalls []health.Stall
	for _, s := range a.node.Gateway.Stalls() {
		holdup := a.node.Replicas.Holdup(s.Volume)
		stall := health.Stall{Volume: s.Volume, Waited: s.Waited, Claiming: s.Claiming, Paused: holdup.Paused, Settling: holdup.Settling}
		for _, d := range holdup.Disks {
			unreachable := a.node.Endpoint.Unreachable(state.Disks[d.ID].Node)
			stall.Disks = append(stall.Disks, health.AwaitedDisk{ID: d.ID, Full: d.Full, Ahead: d.Ahead, Unreachable: unreachable})
		}
		stalls = append(stalls, stall)
	}
	return health.Gateway{Self: a.node.Self, State: state, HasLeader: a.node.Consensus.Leader() != 0}.Troubles(stalls)
}

// hearsay asks some nodes for the troubles of those that did not answer this one. It
// may be only the link between the two that is broken.
func (a *Admin) hearsay(ctx context.Context, s health.Survey) map[ids.Node][]health.Trouble {
	silent := slices.DeleteFunc(nodesOf(s.State), func(n ids.Node) bool {
		_, answered := s.Reports[n]
		return answered
	})
	others := slices.DeleteFunc(slices.Sorted(maps.Keys(s.Reports)), func(n ids.Node) bool { return n == s.Self })
	if len(silent) == 0 || len(others) == 0 {
		return nil
	}
	goBetweens := others[:min(len(others), maxGoBetweens)]
	troubles := map[ids.Node][]health.Trouble{}
	for _, heard := range pollNodes[[]ids.Node, map[ids.Node][]health.Trouble](ctx, a.node.Endpoint, goBetweens, opHearsay, silent) {
		maps.Copy(troubles, heard)
	}
	return troubles
}

func (a *Admin) serveHearsay(ctx context.Context, _ ids.Node, nodes []ids.Node) (map[ids.Node][]health.Trouble, error) {
	ctx, cancel := context.WithTimeout(ctx, hearsayTimeout)
	defer cancel()
	troubles, _ := askEach(nodes, func(n ids.Node) ([]health.Trouble, error) {
		report, err := wire.CallJSON[api.None, health.Report](ctx, a.node.Endpoint, n, opReport, api.None{})
		return report.Troubles, err
	})
	return troubles, nil
}
