package consensus

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/hashicorp/raft"
)

// receive gives Raft a peer's message, and returns its response.
func (e *engine) receive(ctx context.Context, m message) (any, error) {
	switch {
	case e.ctx.Err() != nil:
		return nil, errClosed
	case m.Append != nil:
		return e.receiveAppend(ctx, m.Append)
	case m.PreVote != nil:
		return e.receivePreVote(ctx, m.PreVote)
	case m.Vote != nil:
		return e.receiveVote(ctx, m.Vote)
	case m.TimeoutNow != nil:
		if err := e.ineligible(); err != nil {
			return nil, err
		}
		return e.deliver(ctx, m.TimeoutNow, nil)
	case m.Install != nil:
		return e.inTurn(ctx, func() (any, error) { return e.receiveSnapshot(m.Install, m.Snapshot) })
	}
	return nil, errors.New("the Raft message is not known to this release")
}

func (e *engine) receiveAppend(ctx context.Context, a *raft.AppendEntriesRequest) (any, error) {
	response, err := e.receiveEntries(ctx, a)
	if err != nil {
		return nil, err
	}
	if isHeartbeat(a) && e.Storage.Rejoining() != "" {
		return nil, errRejoining // A leader that has no quorum without this node should step down.
	}
	e.acknowledge(ctx, a, response.(*raft.AppendEntriesResponse))
	return response, nil
}

func (e *engine) receiveEntries(ctx context.Context, a *raft.AppendEntriesRequest) (any, error) {
	term := e.raft.CurrentTerm()
	if a.Term >= term {
		e.view.hear(nodeOf(raft.ServerID(a.ID)), a.Term)
	}
	// A heartbeat need not wait behind entries or a snapshot. One that would change
	// the term or the role must, or it would race with Raft's own goroutine.
	if !isHeartbeat(a) || a.Term != term || e.raft.State() != raft.Follower {
		return e.inTurn(ctx, func() (any, error) { return e.deliver(e.ctx, e.mend(*a), nil) })
	}
	// It must end before Raft is shut down, or it would store its term after that.
	if !e.enter() {
		return nil, errClosed
	}
	defer e.tasks.Done()
	responses := make(chan raft.RPCResponse, 1)
	e.transport.heartbeat(raft.RPC{Command: a, RespChan: responses})
	return e.response(ctx, responses)
}

// inTurn keeps other entries and snapshots from Raft while f looks at the log and acts on it.
func (e *engine) inTurn(ctx context.Context, f func() (any, error)) (any, error) {
	select {
	case e.turn <- struct{}{}:
		defer func() { <-e.turn }()
		if e.ctx.Err() != nil {
			return nil, errClosed // The last holder did not wait for Raft.
		}
		return f()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// mend returns a request as Raft needs it.
func (e *engine) mend(a raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	// Raft would commit to the end of this node's log, which the request may not reach.
	count := uint64(len(a.Entries))
	a.LeaderCommitIndex = min(a.LeaderCommitIndex, a.PrevLogEntry+count)
	// It would refuse a previous entry that is in the snapshot, and the leader would step
	// back for ever. What is applied is in every later leader's log, so it needs no comparing.
	applied := e.raft.AppliedIndex()
	if a.PrevLogEntry <= applied && e.Storage.get().entry(a.PrevLogEntry) == nil {
		a.Entries = a.Entries[min(applied-a.PrevLogEntry, count):]
		a.PrevLogEntry, a.PrevLogTerm = 0, 0
	}
	return &a
}

func (e *engine) receiveSnapshot(i *raft.InstallSnapshotRequest, data []byte) (any, error) {
	// Raft would install one that this node is past. That would take the catalog back in
	// time, or drop later entries that the node has acknowledged.
	if term := e.raft.CurrentTerm(); i.Term >= term && e.reaches(Position{i.LastLogTerm, i.LastLogIndex}) {
		return &raft.InstallSnapshotResponse{Term: term, Success: true}, nil
	}
	response, err := e.deliver(e.ctx, i, bytes.NewReader(data))
	if r, ok := response.(*raft.InstallSnapshotResponse); ok && r.Success && e.raft.LastIndex() > i.LastLogIndex {
		signal(e.Storage.reload) // Raft still counts the entries that it has just deleted.
	}
	return response, err
}

// reaches reports whether this node has all up to a committed entry.
func (e *engine) reaches(p Position) bool {
	return p.Index <= e.raft.AppliedIndex() || e.Storage.get().holds(p)
}

// deliver queues a request for Raft's own goroutine.
func (e *engine) deliver(ctx context.Context, request any, data io.Reader) (any, error) {
	responses := make(chan raft.RPCResponse, 1)
	select {
	case e.transport.incoming <- raft.RPC{Command: request, Reader: data, RespChan: responses}:
		return e.response(ctx, responses)
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-e.ctx.Done():
		return nil, errClosed
	}
}

func (e *engine) response(ctx context.Context, responses <-chan raft.RPCResponse) (any, error) {
	select {
	case r := <-responses:
		return r.Response, r.Error
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-e.ctx.Done():
		return nil, errClosed
	}
}
