package consensus

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// changeLimit is how long a change of members waits for the one before it.
const changeLimit = 2 * time.Second

// Add makes node a member that follows the catalog and does not vote.
func (o *Office) Add(ctx context.Context, node ids.Node) error {
	id, address := serverOf(node)
	return o.run(ctx, func() error { return o.engine.raft.AddNonvoter(id, address, 0, changeLimit).Error() })
}

// Promote gives a member a vote. It should be up, and have caught up.
func (o *Office) Promote(ctx context.Context, node ids.Node) error {
	// Raft counts a voter as lost from the first, unless it was heard just now.
	o.engine.transport.promoting.Store(uint32(node))
	defer o.engine.transport.promoting.Store(0)
	if !poll.Sleep(ctx, voterPace*3/2) {
		return context.Cause(ctx)
	}
	id, address := serverOf(node)
	return o.run(ctx, func() error { return o.engine.raft.AddVoter(id, address, 0, changeLimit).Error() })
}

// Demote takes a member's vote away.
func (o *Office) Demote(ctx context.Context, node ids.Node) error {
	id, _ := serverOf(node)
	return o.run(ctx, func() error { return o.engine.raft.DemoteVoter(id, 0, changeLimit).Error() })
}

// Remove stops sending the catalog to node.
func (o *Office) Remove(ctx context.Context, node ids.Node) error {
	id, _ := serverOf(node)
	return o.run(ctx, func() error { return o.engine.raft.RemoveServer(id, 0, changeLimit).Error() })
}

// HandOver passes the lead to the first of these voters that shows a full log.
func (m *Member) HandOver(ctx context.Context, voters []ids.Node) error {
	o := m.engine.Load().inOffice()
	if o == nil {
		return errTermIsOver
	}
	heir := m.findHeir(ctx, voters, o.engine.raft.CommitIndex())
	if heir == 0 {
		return errors.New("no other voter is ready to lead")
	}
	seen := m.view.get()
	err := o.run(ctx, func() error { return o.engine.raft.LeadershipTransferToServer(serverOf(heir)).Error() })
	if err == nil {
		// The heir may still need this node's vote.
		select {
		case <-seen.changed:
		case <-time.After(electionTimeout):
		case <-ctx.Done():
		}
	}
	return err
}

func (m *Member) findHeir(ctx context.Context, voters []ids.Node, index uint64) ids.Node {
	ctx, cancel := context.WithTimeout(ctx, electionTimeout)
	defer cancel()
	ready := make(chan ids.Node, len(voters)+1)
	others := slices.DeleteFunc(slices.Clone(voters), func(n ids.Node) bool { return n == m.config.Self })
	each(others, func(node ids.Node) {
		if s, ok := m.Poll(ctx, []ids.Node{node})[node]; ok && !s.Abstains && s.Log.Index >= index {
			ready <- node
			cancel()
		}
	})
	ready <- 0
	return <-ready
}
