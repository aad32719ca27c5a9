package steward

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// goneAfter is how long a voter is down before it is replaced: longer than a
	// restart of the daemon or a false alarm.
	goneAfter = 15 * time.Second
	// pollLimit is how long nodes have to say how they stand.
	pollLimit = 500 * time.Millisecond
)

var (
	errNotReady   = errors.New("too few nodes are up and have caught up")
	errHandedOver = errors.New("another node leads now")
)

// VotersSettled reports whether the voters are those that the catalog calls for,
// and all of them that are up know it. It asks them, for half a second at most.
func (s *Steward) VotersSettled(ctx context.Context) bool {
	m, state := s.config.Consensus, s.config.Catalog.State()
	down := func(n ids.Node) bool { return state.Nodes[n].Down }
	b := ballot{state: state, voters: m.Voters(), leader: m.Leader(), gone: down}
	if !slices.Equal(b.voters, b.wanted()) {
		return false
	}
	up := slices.DeleteFunc(slices.Clone(b.voters), down)
	answers := pollNodes(ctx, m, up)
	return !slices.ContainsFunc(up, func(n ids.Node) bool { return !slices.Equal(answers[n].Voters, b.voters) })
}

func pollNodes(ctx context.Context, m *consensus.Member, nodes []ids.Node) map[ids.Node]consensus.Standing {
	ctx, cancel := patiently(ctx, pollLimit)
	defer cancel()
	return m.Poll(ctx, nodes)
}

// electoral makes the members of the consensus follow the catalog.
type electoral struct {
	turn chan struct{} // Held by whoever changes the voters.
}

// exclusively runs f while nobody else changes the voters.
func (e *electoral) exclusively(ctx context.Context, f func() error) error {
	select {
	case e.turn <- struct{}{}:
		defer func() { <-e.turn }()
		return f()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// enrol keeps every node of the catalog a member, and no other. It has its own
// loop, so that a new node waits for no change of voters.
func enrol(ctx context.Context, l leader) {
	for ctx.Err() == nil {
		state, members := l.Catalog.State(), l.Consensus.Members()
		nodes := slices.Sorted(maps.Keys(state.Nodes))
		var errs []error
		for _, node := range except(nodes, members) {
			errs = append(errs, l.office.Add(ctx, node))
		}
		for _, node := range except(members, nodes) {
			if node <= state.LastNode { // Else it is the founder, before Init.
				errs = append(errs, l.office.Remove(ctx, node))
			}
		}
		if errors.Join(errs...) != nil {
			poll.Sleep(ctx, choreGap)
		} else {
			awaitChange(ctx, l.Catalog, state, sameNodes)
		}
	}
}

// keep moves the voters towards those that are wanted.
func (e *electoral) keep(ctx context.Context, l leader) {
	absent := absences{}
	for ctx.Err() == nil {
		state := l.Catalog.State()
		absent.update(ctx, l, state)
		// A removal that was refused half-way changes voters and not the catalog.
		pause := goneAfter / 3
		err := e.exclusively(ctx, func() error {
			if err := l.elect(ctx, absent.gone, 0); err != nil {
				return err
			}
			return l.standDown(ctx)
		})
		if err != nil {
			pause = choreGap
		}
		waiting, cancel := context.WithTimeout(ctx, pause)
		awaitChange(waiting, l.Catalog, state, sameNodes)
		cancel()
	}
}

// absences has the time since which each node has been down, or unable to vote.
type absences map[ids.Node]time.Time

func (a absences) gone(n ids.Node) bool { return !a[n].IsZero() && time.Since(a[n]) >= goneAfter }

// update asks only the nodes that have a vote, are due for one, or were absent.
func (a absences) update(ctx context.Context, l leader, state *catalog.State) {
	b := ballot{state: state, voters: l.Consensus.Voters(), leader: l.Self, gone: a.gone}
	asked := slices.Concat(b.voters, b.wanted(), slices.Collect(maps.Keys(a)))
	asked = slices.DeleteFunc(asked, func(n ids.Node) bool { return n == l.Self || state.Nodes[n].Down })
	answers := pollNodes(ctx, l.Consensus, asked)
	absent := func(n ids.Node) bool { return state.Nodes[n].Down || answers[n].Abstains }

	maps.DeleteFunc(a, func(n ids.Node, _ time.Time) bool { return !absent(n) })
	for n := range state.Nodes {
		if absent(n) && a[n].IsZero() {
			a[n] = time.Now()
		}
	}
}

// elect changes the voters, one at a time, until they are as wanted.
func (l leader) elect(ctx context.Context, gone func(ids.Node) bool, leaving ids.Node) error {
	for {
		b := ballot{state: l.Catalog.State(), voters: l.Consensus.Voters(), leader: l.Self, gone: gone, leaving: leaving}
		wanted := b.wanted()
		if len(b.state.Nodes) == 0 || slices.Equal(wanted, b.voters) {
			return nil
		}
		if err := l.take(ctx, b.next(wanted, l.readiness(ctx, b, wanted)), wanted); err != nil {
			return err
		}
	}
}

// readiness finds out which of the present and the wanted voters have caught up, and can vote.
func (l leader) readiness(ctx context.Context, b ballot, wanted []ids.Node) func(ids.Node) bool {
	asked := slices.DeleteFunc(slices.Concat(b.voters, wanted), func(n ids.Node) bool {
		return n != l.Self && (b.state.Nodes[n].Down || b.gone(n))
	})
	answers := survey(ctx, l.Config, b.state, asked, func([]ids.Disk) check { return check{Epoch: b.state.Epoch, Limit: probeLimit} })
	abstainers := l.Consensus.Abstainers(ctx, slices.Collect(maps.Keys(answers)))
	return func(n ids.Node) bool {
		return answers[n] != nil && answers[n].Epoch >= b.state.Epoch && !slices.Contains(abstainers, n)
	}
}

func (l leader) take(ctx context.Context, s step, wanted []ids.Node) (err error) {
	switch {
	case s.promote != 0:
		err = l.office.Promote(ctx, s.promote)
	case s.demote != 0:
		err = l.office.Demote(ctx, s.demote)
	case s.handOver:
		return errors.Join(errHandedOver, l.Consensus.HandOver(ctx, wanted))
	default:
		return errNotReady
	}
	if err == nil {
		l.Log.Info("the voters have changed", "voters", consensus.NameNodes(l.Catalog.State(), l.Consensus.Voters()...))
	}
	return err
}

// survey puts a check, made from each one's disks, to nodes all at once, and
// returns the reports of those that answer.
func survey(ctx context.Context, c Config, s *catalog.State, nodes []ids.Node, question func([]ids.Disk) check) map[ids.Node]*report {
	return gather(nodes, func(node ids.Node) (*report, bool) {
		q := question(s.DisksOf(node))
		r := ask(ctx, c.Endpoint, node, q, q.Limit+pollLimit)
		return r, r != nil
	})
}
