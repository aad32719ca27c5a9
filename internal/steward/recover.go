package steward

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// quorumWait is how long Recover looks for a leader: many elections, and
	// many leases.
	quorumWait = 4 * time.Second
	// lastCalls is how often a node is asked before it is given up.
	lastCalls = 3
)

// Recovery says what Recover gave up.
type Recovery struct {
	// Nodes and Disks are as the catalog last had them. Disks includes those of
	// Nodes.
	Nodes []catalog.Node
	Disks []catalog.Disk
	// Reformed is set if there was no quorum. Whatever the lost nodes decided
	// after LastHeard is then unknown.
	Reformed bool
	// LastHeard is when this node last heard a leader. It is zero if it has
	// heard none since it started.
	LastHeard time.Time
	// Accepted are the disks that had gone back in time, and are used as they are.
	Accepted []catalog.Disk
	Rebased  Rebased
}

// Recover gives up for good the nodes and disks that do not answer. It returns
// a *catalog.Refusal if the cluster can go on without that, or if another node
// should do it. It takes effect whole or not at all.
func (s *Steward) Recover(ctx context.Context) (r Recovery, err error) {
	m := s.config.Consensus
	looking, cancel := context.WithTimeout(ctx, quorumWait)
	defer cancel()
	quorate := m.Sync(looking) == nil
	heard := m.LastHeard()
	if !quorate {
		if r, err = reform(ctx, s.config); err != nil {
			return r, err
		}
	}
	r.LastHeard = heard
	if r.Rebased, err = s.rebase(ctx, r.Nodes); err != nil || r.Reformed || r.Rebased.Done {
		return r, err
	}
	r, err = consensus.Ask[struct{}, Recovery](ctx, m, opRecover, struct{}{})
	r.LastHeard = heard
	return r, err
}

// rebase has the leader look for disks that have seen a later catalog.
func (s *Steward) rebase(ctx context.Context, givenUp []catalog.Node) (Rebased, error) {
	state, m := s.config.Catalog.State(), s.config.Consensus
	if state.Format < catalog.SecondFormat && state.Nodes[m.Leader()].Format < catalog.SecondFormat && m.Leader() != s.config.Self {
		return Rebased{}, nil // The leader may be of a release that would not know the question.
	}
	var nodes []ids.Node
	for _, n := range givenUp {
		nodes = append(nodes, n.ID)
	}
	return consensus.Ask[[]ids.Node, Rebased](ctx, m, opRebase, nodes)
}

func (s *Steward) serveRecover(ctx context.Context, o *consensus.Office, _ ids.Node, _ struct{}) (Recovery, error) {
	state := s.config.Catalog.State()
	reports := lastCall(ctx, slices.Collect(maps.Keys(state.Nodes)), func(nodes []ids.Node) map[ids.Node]*report {
		return survey(ctx, s.config, state, nodes, func(disks []ids.Disk) check {
			return check{Disks: disks, Ping: disks, Limit: patientLimit}
		})
	})
	if ctx.Err() != nil {
		return Recovery{}, ctx.Err()
	}
	c := giveUp(state, func(n ids.Node) bool { return reports[n] != nil })
	for _, r := range reports {
		for disk, fault := range r.Faults {
			if !strings.HasPrefix(fault, faultUnwilling) {
				c.Disks = append(c.Disks, disk)
			}
		}
	}
	// A disk that went back in time holds all that is left of some group, so it is kept.
	c.Disks = slices.DeleteFunc(c.Disks, func(disk ids.Disk) bool { return state.Progress[disk].Regressed })
	r := describe(state, c)
	if len(r.Accepted) == 0 && !stranded(s.config.Catalog.State(), r.Disks) {
		return Recovery{}, refusal("there is nothing to recover: the cluster has a quorum, and no volume waits for what is down\n" +
			"To give up a node or a disk, use: kelpie node remove, or kelpie disk remove")
	}
	return r, o.ProposeUnleased(ctx, slices.Concat(c.Nodes, owners(state, c.Disks)), func(u catalog.Unleased) catalog.Command {
		c.Unleased = u
		return c
	})
}

// stranded reports whether, without these disks, some group has no copy in sync,
// or too few to take writes and no disk on which to make another.
func stranded(s *catalog.State, lost []catalog.Disk) bool {
	up := func(id ids.Disk) bool {
		return s.Disks[id].ID != 0 && !slices.ContainsFunc(lost, func(d catalog.Disk) bool { return d.ID == id })
	}
	zones := len(workingZones(s, up))
	for id, g := range s.Groups() {
		left := g.Worth(up)
		recalledIsLost := slices.ContainsFunc(s.Recalled(id), func(d ids.Disk) bool { return !up(d) })
		if recalledIsLost || g.Salvaging && len(lost) > 0 {
			return true
		}
		if left == g.Worth(catalog.AnyDisk) && !g.Short || left >= s.Policies[id.Policy()].Minimum() {
			continue
		}
		if left < s.Policies[id.Policy()].Needed() || zones < s.Policies[id.Policy()].Minimum() {
			return true
		}
	}
	return false
}

// reform goes on from this node's log, if no survivor has a better one.
func reform(ctx context.Context, c Config) (r Recovery, err error) {
	m := c.Consensus
	state, err := m.Logged()
	if err != nil {
		return r, refusal("this node cannot read its own copy of the catalog: %v\nRun the command on another node.", err)
	}
	known := slices.Concat(m.Known(), slices.Collect(maps.Keys(state.Nodes)), []ids.Node{c.Self})
	survivors := lastCall(ctx, known, func(nodes []ids.Node) map[ids.Node]consensus.Standing { return pollNodes(ctx, m, nodes) })
	if ctx.Err() != nil {
		return r, context.Cause(ctx)
	}
	if err := checkReform(state, c.Self, survivors); err != nil {
		return r, err
	}
	var floors []consensus.Position
	for _, standing := range survivors {
		floors = append(floors, standing.Floor)
	}
	err = m.Reform(ctx, func(s *catalog.State) catalog.Recover {
		command := giveUp(s, func(n ids.Node) bool {
			_, ok := survivors[n]
			return ok
		})
		r = describe(s, command)
		return command
	}, floors...)
	if err != nil {
		return Recovery{}, err
	}
	r.Reformed = true
	c.Log.Warn("the cluster goes on from this node's catalog", "nodes_lost", len(r.Nodes))
	return r, m.Sync(ctx)
}

// checkReform refuses while a quorum may exist, or would lose what a survivor knows.
func checkReform(s *catalog.State, self ids.Node, survivors map[ids.Node]consensus.Standing) error {
	own, ok := survivors[self]
	if !ok {
		return refusal("this node cannot read its own copy of the catalog\nRun the command on another node.")
	}
	best := self
	for _, node := range slices.Sorted(maps.Keys(survivors)) {
		if leader := survivors[node].Leader; leader != 0 {
			return refusal("the cluster has a leader, %s, that this node could not reach\nMend the network, or try again.",
				consensus.NameNodes(s, leader))
		}
		if survivors[best].Log.Before(survivors[node].Log) {
			best = node
		}
	}
	if best != self {
		name := cmp.Or(survivors[best].Name, consensus.NameNodes(s, best))
		return refusal("%s has a later copy of the catalog than this node\nRun it on %s.", name, name)
	}
	if s.Cluster == 0 {
		return refusal("no node that answers has a copy of the catalog\n" +
			"Start the nodes that are down. Failing that, keep the disks as they are, " +
			"restore one node's --dir from a backup, and run this on that node.")
	}
	if !canElect(own.Voters, survivors) {
		return nil
	}
	// Such a voter may go on at any time from what it last saved, and help to elect another leader.
	unsaved := slices.DeleteFunc(slices.Clone(own.Voters), func(n ids.Node) bool {
		return !survivors[n].Abstains || survivors[n].Rejoining
	})
	if len(unsaved) > 0 {
		return refusal("a majority of the voters is up, but %s cannot save the catalog's log\n"+
			"Mend what kelpie status names, and they elect a leader. To give such a node up instead, stop it and run this again.",
			consensus.NameNodes(s, unsaved...))
	}
	return refusal("a majority of the voters is up, and should elect a leader by itself\n"+
		"Check the network between %s.", consensus.NameNodes(s, own.Voters...))
}

// canElect reports whether some voter would get the votes of a majority. A voter gives none to
// a log that ends before its floor, and none at all while it is rejoining.
func canElect(voters []ids.Node, survivors map[ids.Node]consensus.Standing) bool {
	for _, id := range voters {
		candidate, up := survivors[id]
		if !up || candidate.Rejoining || candidate.Log.Before(candidate.Floor) {
			continue
		}
		votes := 0
		for _, id := range voters {
			voter, up := survivors[id]
			if up && !voter.Rejoining && !candidate.Log.Before(voter.Floor) {
				votes++
			}
		}
		if votes > len(voters)/2 {
			return true
		}
	}
	return false
}

// lastCall gathers the answers of nodes, and asks the silent ones a few times.
func lastCall[T any](ctx context.Context, nodes []ids.Node, ask func([]ids.Node) map[ids.Node]T) map[ids.Node]T {
	answers := ask(nodes)
	for range lastCalls - 1 {
		silent := except(nodes, slices.Collect(maps.Keys(answers)))
		if len(silent) == 0 || !poll.Sleep(ctx, round/2) {
			break
		}
		maps.Copy(answers, ask(silent))
	}
	return answers
}

// giveUp returns the command that drops every node that did not answer.
func giveUp(s *catalog.State, answered func(ids.Node) bool) catalog.Recover {
	return catalog.Recover{Nodes: slices.DeleteFunc(slices.Sorted(maps.Keys(s.Nodes)), answered)}
}

func describe(s *catalog.State, c catalog.Recover) (r Recovery) {
	for _, id := range c.Nodes {
		r.Nodes = append(r.Nodes, s.Nodes[id])
	}
	for _, id := range slices.Sorted(maps.Keys(s.Disks)) {
		if d := s.Disks[id]; slices.Contains(c.Disks, id) || slices.Contains(c.Nodes, d.Node) {
			r.Disks = append(r.Disks, d)
		} else if s.Progress[id].Regressed {
			r.Accepted = append(r.Accepted, d)
		}
	}
	return r
}

func refusal(format string, args ...any) error {
	return &catalog.Refusal{Cause: catalog.Conflict, Message: fmt.Sprintf(format, args...)}
}
