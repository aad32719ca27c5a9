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

// standDownLimit is how long the vote and the lead may take to leave a node.
const standDownLimit = 5 * time.Second

// AwaitStandDown returns once a node in maintenance has passed on the lead, and its vote
// too if another node can take that. It gives up after a few seconds.
func (s *Steward) AwaitStandDown(ctx context.Context, node ids.Node) {
	ctx, cancel := context.WithTimeout(ctx, standDownLimit)
	defer cancel()
	m := s.config.Consensus
	_ = poll.Until(ctx, func() (bool, error) { // The caller goes on to look at how things stand.
		leader := m.Leader()
		mayLead := leader != node || len(successors(s.config.Catalog.State(), m.Voters())) == 0
		return leader != 0 && mayLead && s.VotersSettled(ctx), nil
	})
}

// successors returns the voters that are up and are not about to be stopped.
func successors(s *catalog.State, voters []ids.Node) []ids.Node {
	return slices.DeleteFunc(slices.Clone(voters), func(id ids.Node) bool {
		return s.Nodes[id].Down || s.Nodes[id].Mode == catalog.Maintenance
	})
}

// standDown passes the lead on if this node is in maintenance. The heir must reach every
// node that this one does, or the mediator would only bring the lead back.
func (l leader) standDown(ctx context.Context) error {
	state := l.Catalog.State()
	heirs := successors(state, l.Consensus.Voters())
	if state.Nodes[l.Self].Mode != catalog.Maintenance || len(heirs) == 0 {
		return nil
	}
	missed := l.missedBy(ctx, append(slices.Clone(heirs), l.Self), slices.Collect(maps.Keys(state.Nodes)))
	heirs = slices.DeleteFunc(heirs, func(voter ids.Node) bool {
		theirs, answered := missed[voter]
		return !answered || len(except(theirs, missed[l.Self])) > 0
	})
	if len(heirs) == 0 {
		return nil
	}
	return l.Consensus.HandOver(ctx, heirs)
}
