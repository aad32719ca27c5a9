package steward

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
)

// removal names a disk or, if Disk is 0, a node.
type removal struct {
	Node ids.Node `json:",omitempty"`
	Disk ids.Disk `json:",omitempty"`
}

// RemoveNode takes a node out of the cluster for good, after passing on its
// vote. It returns a *catalog.Refusal if that would risk data or the quorum.
func (s *Steward) RemoveNode(ctx context.Context, node ids.Node) error {
	err := s.remove(ctx, removal{Node: node})
	if node == s.config.Self && errors.Is(err, consensus.ErrRemoved) {
		return nil
	}
	return err
}

// RemoveDisk takes a disk out of the cluster for good. It returns a
// *catalog.Refusal if that would risk data.
func (s *Steward) RemoveDisk(ctx context.Context, disk ids.Disk) error {
	return s.remove(ctx, removal{Disk: disk})
}

func (s *Steward) remove(ctx context.Context, r removal) error {
	if err := s.config.Consensus.Sync(ctx); err != nil {
		return err
	}
	if err := s.config.Catalog.State().CheckRemoval(r.Node, r.Disk); err != nil {
		return err
	}
	_, err := consensus.Ask[removal, struct{}](ctx, s.config.Consensus, opRemove, r)
	if catalog.Refused(err, catalog.NotFound) {
		return nil // It was there a moment ago: the reply to an earlier attempt was lost.
	}
	return err
}

func (s *Steward) serveRemove(ctx context.Context, o *consensus.Office, _ ids.Node, r removal) (struct{}, error) {
	l := leader{s.config, o}
	state := l.Catalog.State()
	if err := state.CheckRemoval(r.Node, r.Disk); err != nil {
		return struct{}{}, err
	}
	if r.Disk != 0 {
		return struct{}{}, o.ProposeUnleased(ctx, owners(state, []ids.Disk{r.Disk}), func(u catalog.Unleased) catalog.Command {
			return catalog.RemoveDisk{Unleased: u, Disk: r.Disk}
		})
	}
	return struct{}{}, s.electoral.exclusively(ctx, func() error {
		// The vote goes first, because nobody talks to a node once it is removed.
		if err := l.retire(ctx, r.Node); err != nil {
			return err
		}
		return o.ProposeUnleased(ctx, []ids.Node{r.Node}, func(u catalog.Unleased) catalog.Command {
			return catalog.RemoveNode{Unleased: u, Node: r.Node}
		})
	})
}

// retire leaves the votes with nodes other than this one, most of them up.
func (l leader) retire(ctx context.Context, node ids.Node) error {
	voters := l.Consensus.Voters()
	if !slices.Contains(voters, node) {
		return nil
	}
	state, answers := l.Catalog.State(), pollNodes(ctx, l.Consensus, l.Consensus.Members())
	abstainers := l.Consensus.Abstainers(ctx, slices.Collect(maps.Keys(answers)))
	absent := func(n ids.Node) bool {
		_, answered := answers[n]
		return !answered || slices.Contains(abstainers, n)
	}
	err := l.elect(ctx, absent, node)
	if errors.Is(err, errNotReady) && ctx.Err() == nil {
		return refusal("cannot remove node %q: without its vote the cluster would have no quorum\n"+
			"Bring back the nodes that are down, or remove those first.", state.Nodes[node].Name)
	}
	return err
}
