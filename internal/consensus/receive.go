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
		return e.receiveEntries(ctx, m.Append)
	case m.PreVote != nil:
		return e.deliver(ctx, m.PreVote, nil)
	case m.Vote != nil:
		return e.deliver(ctx, m.Vote, nil)
	case m.TimeoutNow != nil:
		return e.deliver(ctx, m.TimeoutNow, nil)
	case m.Install != nil:
		return e.receiveSnapshot(ctx, m.Install, m.Snapshot)
	}
	return nil, errors.New("the Raft message is not known to this release")
}

func (e *engine) receiveEntries(ctx context.Context, a *raft.AppendEntriesRequest) (any, error) {
	term := e.raft.CurrentTerm()
	if a.Term >= term {
		e.view.hear(nodeOf(raft.ServerID(a.ID)), a.Term)
	}
	// A heartbeat need not wait behind a write to the log. One that would change
	// the term or the role must, or it would race with Raft's own goroutine.
	if !isHeartbeat(a) || a.Term != term || e.raft.State() != raft.Follower {
		response, err := e.deliver(ctx, e.pastSnapshot(a), nil)
		if r, ok := response.(*raft.AppendEntriesResponse); ok && !r.Success && e.misled() {
			signal(e.Storage.log.reload)
		}
		return response, err
	}
	responses := make(chan raft.RPCResponse, 1)
	e.transport.heartbeat(raft.RPC{Command: a, RespChan: responses})
	return e.response(ctx, responses)
}

// misled reports whether Raft counts on entries that it has deleted. It lowers its last
// index only by storing others, so it would refuse every append from now on.
func (e *engine) misled() bool {
	last := e.raft.LastIndex()
	log, snapshot, err := e.Storage.ends()
	return err == nil && last > max(log.Index, snapshot.Index)
}

// pastSnapshot mends a request whose previous entry has gone into this node's snapshot.
// Raft would refuse it, and the leader would step back for ever. What is applied is in
// every later leader's log, so it needs no comparing.
func (e *engine) pastSnapshot(a *raft.AppendEntriesRequest) *raft.AppendEntriesRequest {
	applied := e.raft.AppliedIndex()
	if a.PrevLogEntry > applied || !errors.Is(e.Storage.log.GetLog(a.PrevLogEntry, new(raft.Log)), raft.ErrLogNotFound) {
		return a
	}
	rest, count := *a, uint64(len(a.Entries))
	rest.PrevLogEntry, rest.PrevLogTerm = 0, 0
	rest.Entries = a.Entries[min(applied-a.PrevLogEntry, count):]
	// Raft would commit to the end of this node's log, which the request may not reach.
	rest.LeaderCommitIndex = min(a.LeaderCommitIndex, a.PrevLogEntry+count)
	return &rest
}

func (e *engine) receiveSnapshot(ctx context.Context, i *raft.InstallSnapshotRequest, data []byte) (any, error) {
	// Raft would install one that came twice or late, and so go back in time.
	if term := e.raft.CurrentTerm(); i.Term >= term && i.LastLogIndex <= max(e.raft.AppliedIndex(), e.inherited) {
		return &raft.InstallSnapshotResponse{Term: term, Success: true}, nil
	}
	return e.deliver(ctx, i, bytes.NewReader(data))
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
