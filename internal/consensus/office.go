package consensus

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

// Office is this node's power to lead, for one term. It opens once the catalog
// has everything that earlier leaders committed.
type Office struct {
	engine *engine
	term   uint64
	ctx    context.Context
	end    context.CancelCauseFunc

	grants      *grants
	doubts      chan chan<- error // Those who wait for the next quorum check.
	uncommitted chan struct{}     // Holds a value for each command under way.
	committed   chan struct{}     // Signalled when followers have news coming.
}

func openOffice(e *engine, term uint64, began time.Time) *Office {
	o := &Office{
		engine: e, term: term, grants: newGrants(began), doubts: make(chan chan<- error),
		uncommitted: make(chan struct{}, maxUncommitted), committed: make(chan struct{}, 1),
	}
	o.ctx, o.end = context.WithCancelCause(e.ctx)
	signal(o.committed)
	e.spawn(o.announce)
	e.spawn(o.checkQuorums)
	return o
}

// Context returns a context that ends with the term.
func (o *Office) Context() context.Context { return o.ctx }

// announce follows commands with a barrier, because a follower learns what is
// committed only with the next entry.
func (o *Office) announce() {
	for {
		select {
		case <-o.committed:
			err := o.engine.raft.Barrier(0).Error()
			if errors.Is(err, raft.ErrLeadershipTransferInProgress) && poll.Sleep(o.ctx, voterPace) {
				signal(o.committed)
			}
		case <-o.ctx.Done():
			return
		}
	}
}

// run returns f's error, or ctx's if that ends first. f then goes on alone:
// Raft's futures cannot be cancelled.
func (o *Office) run(ctx context.Context, f func() error) error {
	done := make(chan error, 1)
	if o.ctx.Err() != nil || !o.engine.spawn(func() { done <- f() }) {
		return errTermIsOver
	}
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// commit returns once entry is applied here, or never will be, or the term is
// over. ctx only limits the wait for its turn.
func (o *Office) commit(ctx context.Context, entry []byte) error {
	select {
	case o.uncommitted <- struct{}{}:
		defer func() { <-o.uncommitted }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	future := o.engine.raft.Apply(entry, 0)
	if err := future.Error(); err != nil {
		if !errors.Is(err, raft.ErrLeadershipTransferInProgress) {
			o.end(errTermIsOver) // The entry may yet commit, so nothing more may be granted.
		}
		return err
	}
	signal(o.committed)
	err, _ := future.Response().(error)
	return err
}

// Propose commits a command that this leader has decided on. Unlike
// Member.Propose, it does not pass it on to the next leader.
func (o *Office) Propose(ctx context.Context, c catalog.Command) error {
	entry, err := catalog.Encode(c)
	if err != nil {
		return err
	}
	return o.run(ctx, func() error { return o.commit(ctx, entry) })
}

// ProposeUnleased commits a command that takes the disks of these nodes out of
// in-sync sets. None of the nodes holds a lease from before it commits until it
// has applied it. This is the only source of a catalog.Unleased.
func (o *Office) ProposeUnleased(ctx context.Context, nodes []ids.Node, command func(catalog.Unleased) catalog.Command) error {
	entry, err := catalog.Encode(command(catalog.Unleased{Term: catalog.Term(o.term)}))
	if err != nil {
		return err
	}
	return o.run(ctx, func() error {
		ctx, cancel := within(ctx, o.ctx)
		defer cancel()
		expiries, resume := o.grants.withhold(nodes)
		defer resume()
		each(nodes, func(node ids.Node) { o.revoke(ctx, node, expiries[node]) })
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return o.commit(ctx, entry)
	})
}

// revoke returns when node has dropped its lease, or at expiry, or when ctx ends.
func (o *Office) revoke(ctx context.Context, node ids.Node, expiry time.Time) {
	ctx, cancel := context.WithDeadline(ctx, expiry)
	defer cancel()
	if _, err := wire.CallJSON[struct{}, struct{}](ctx, o.engine.Endpoint, node, opRevoke, struct{}{}); err != nil {
		<-ctx.Done()
	}
}

func servePropose(ctx context.Context, o *Office, _ ids.Node, entry json.RawMessage) (struct{}, error) {
	if err := o.engine.Catalog.Check(entry); err != nil {
		return struct{}{}, err
	}
	return struct{}{}, o.run(ctx, func() error { return o.commit(ctx, entry) })
}

func serveSync(ctx context.Context, o *Office, _ ids.Node, applied ids.Epoch) (struct{}, error) {
	if applied < o.engine.Catalog.State().Epoch {
		signal(o.committed) // It may have the entries, and not know that they count.
	}
	return struct{}{}, o.confirm(ctx)
}

// serveLease reports whether the lease is granted. It is then valid from the
// epoch in the reply, which is read after this returns.
func serveLease(ctx context.Context, o *Office, from ids.Node, _ struct{}) (bool, error) {
	arrived := time.Now()
	if err := o.confirm(ctx); err != nil {
		return false, err
	}
	// In this order: a command that ended the term did so before it let grants resume.
	return o.grants.grant(from, arrived) && o.ctx.Err() == nil, nil
}
