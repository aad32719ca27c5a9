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
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// reachLimit is how long a node has to answer a voter's ping.
	reachLimit = 300 * time.Millisecond
	// alarmAfter is how long a node waits for the leader before it tells the other voters.
	alarmAfter = 300 * time.Millisecond
	// handOverGap is the least time between two handovers by one node, in case
	// the broken link keeps moving.
	handOverGap = 30 * time.Second
	// maxAlarms is how many may wait while the leader looks into earlier ones.
	maxAlarms = 256
)

// mediator passes the lead to a voter that reaches more nodes. The catalog comes
// only from the leader, so the guests of a node that has lost that one link would
// wait for as long as it is broken.
type mediator struct {
	alarms     chan ids.Node // Nodes whose appeals may not be getting through.
	handedOver time.Time
}

func (m *mediator) keep(ctx context.Context, l leader) {
	for seen := l.Catalog.State(); poll.Sleep(ctx, time.Until(m.handedOver.Add(handOverGap))); {
		alarmed := m.awaitDoubt(ctx, l.Catalog, seen)
		for _, node := range alarmed {
			l.Endpoint.CheckPath(node)
		}
		seen = l.Catalog.State()
		heirs := l.betterConnected(ctx, seen, append(alarmed, downNodes(seen)...))
		if len(heirs) == 0 {
			continue
		}
		l.Log.Warn("other voters reach a node that this one cannot: one of them is to lead",
			"voters", consensus.NameNodes(l.Catalog.State(), heirs...))
		// The term may end before the call does.
		if err := l.Consensus.HandOver(ctx, heirs); err == nil || ctx.Err() != nil {
			m.handedOver = time.Now()
		}
	}
}

// awaitDoubt returns when nodes raise the alarm or change, or after a round in
// which some stayed down.
func (m *mediator) awaitDoubt(ctx context.Context, c *catalog.Catalog, old *catalog.State) (alarmed []ids.Node) {
	var again <-chan time.Time
	if len(downNodes(old)) > 0 {
		again = time.After(round)
	}
	for s := c.State(); sameNodes(old, s); s = c.State() {
		select {
		case node := <-m.alarms:
			for alarmed = append(alarmed, node); len(m.alarms) > 0; {
				alarmed = append(alarmed, <-m.alarms)
			}
			return alarmed
		case <-again:
			return nil
		case <-ctx.Done():
			return nil
		case <-s.Superseded():
		}
	}
	return nil
}

// setAlarm raises the alarm after a wait, unless stop is called first. It goes with a
// request to the leader that a guest waits for: what is broken may be the link to it.
func (s *Steward) setAlarm(ctx context.Context, wait time.Duration) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var alarm sync.WaitGroup
	alarm.Go(func() {
		// One alarm at a time does for all the requests of this node.
		if poll.Sleep(ctx, wait) && s.alarming.CompareAndSwap(false, true) {
			defer s.alarming.Store(false)
			raiseAlarm(ctx, s.config)
		}
	})
	return func() {
		cancel()
		alarm.Wait()
	}
}

// Urgent is a node's part in the consensus, for requests that guests wait for. If the
// leader keeps one waiting, the lead may move to a voter that this node can reach.
type Urgent struct {
	*consensus.Member
	steward *Steward
}

// Urgent returns the consensus for this node's gateway.
func (s *Steward) Urgent() Urgent { return Urgent{s.config.Consensus, s} }

// Propose is Member.Propose.
func (u Urgent) Propose(ctx context.Context, c catalog.Command) error {
	defer u.steward.setAlarm(ctx, alarmAfter)()
	return u.Member.Propose(ctx, c)
}

// Sync is Member.Sync.
func (u Urgent) Sync(ctx context.Context) error {
	defer u.steward.setAlarm(ctx, alarmAfter)()
	return u.Member.Sync(ctx)
}

// raiseAlarm has the voters tell the leader that this node is waiting for it.
func raiseAlarm(ctx context.Context, c Config) {
	gather(c.Consensus.Voters(), func(voter ids.Node) (struct{}, bool) {
		_, err := wire.CallJSON[struct{}, struct{}](ctx, c.Endpoint, voter, opRelayAlarm, struct{}{})
		return struct{}{}, err == nil
	})
}

func (s *Steward) relayAlarm(ctx context.Context, from ids.Node, _ struct{}) (struct{}, error) {
	ctx, cancel := context.WithTimeout(ctx, round)
	defer cancel()
	return consensus.Ask[ids.Node, struct{}](ctx, s.config.Consensus, opAlarm, from)
}

func (m *mediator) serveAlarm(_ context.Context, _ *consensus.Office, _, node ids.Node) (struct{}, error) {
	select {
	case m.alarms <- node:
	default: // The node is looked at anyway once it is down.
	}
	return struct{}{}, nil
}

func downNodes(s *catalog.State) []ids.Node {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Nodes)), func(n ids.Node) bool { return !s.Nodes[n].Down })
}

// betterConnected returns the voters that reach every node that the leader does,
// and more. So while the links stay as they are, the lead never comes back.
//
// It looks first at the nodes in doubt, which is cheap, and then at all. A node
// that is just returning answers some voters before others, and seldom twice.
func (l leader) betterConnected(ctx context.Context, s *catalog.State, doubts []ids.Node) []ids.Node {
	second := time.Now().Add(reachLimit)
	heirs := l.reachMore(ctx, except(l.Consensus.Voters(), append(slices.Clip(doubts), l.Self)), doubts)
	if len(heirs) == 0 || !poll.Sleep(ctx, time.Until(second)) {
		return nil
	}
	return l.reachMore(ctx, heirs, slices.Collect(maps.Keys(s.Nodes)))
}

// reachMore returns those voters that do better than the leader with these nodes.
func (l leader) reachMore(ctx context.Context, voters, nodes []ids.Node) []ids.Node {
	if len(voters) == 0 || len(nodes) == 0 {
		return nil
	}
	missed := l.missedBy(ctx, append(slices.Clone(voters), l.Self), nodes)
	return slices.DeleteFunc(voters, func(voter ids.Node) bool {
		theirs, answered := missed[voter]
		return !answered || len(theirs) >= len(missed[l.Self]) || len(except(theirs, missed[l.Self])) > 0
	})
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
		ping := s.config.Endpoint.Ping
		if s.config.Catalog.State().Nodes[node].Down {
			ping = s.config.Endpoint.Probe // It may be down because its port drops large packets.
		}
		return struct{}{}, node != s.config.Self && ping(ctx, node) != nil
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
