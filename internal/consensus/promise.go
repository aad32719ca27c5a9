package consensus

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// Raft's safety rests on three promises, and this file is where a node makes them:
//
//   - a vote, for another node or for itself
//   - a follower's acknowledgement of entries that are not yet committed
//   - a leader's count of itself among those that have an entry
//
// Each waits until the storage is durable. A node whose storage fails, or that is rejoining,
// abstains: it makes none of them. It still takes entries and applies those that the others
// commit, so its catalog follows the leader's from memory.

const (
	// ackWait is how long a follower waits for its disk before it has the leader ask again.
	// The leader sends it nothing else meanwhile.
	ackWait = 200 * time.Millisecond
	// The pause before an abstaining follower has the leader ask again doubles from one to
	// the other while nothing commits. The longest does not pass for contact with a quorum.
	firstAckPause = 5 * time.Millisecond
	lastAckPause  = time.Second
	// heirCheck is how often a leader that cannot save looks for a successor.
	heirCheck = 100 * time.Millisecond
)

var errSteppingDown = errors.New("this node cannot save the catalog's log, and steps down")

// abstains returns why this node can make no promise at present, or nil.
func (s *Storage) abstains() error {
	if s.Rejoining() != "" {
		return errRejoining
	}
	return s.Err(stuckLimit)
}

// Abstains reports whether this node counts towards no quorum at present.
func (m *Member) Abstains() bool { return m.config.Storage.abstains() != nil }

// ineligible returns why this node may not stand for election, or nil.
func (e *engine) ineligible() error {
	floor := e.member.awaitFloor()
	if e.Storage.get().end().Before(floor) {
		return errBehind
	}
	return e.Storage.abstains()
}

// mayVoteFor reports whether a candidate whose log ends there may be put to Raft.
func (e *engine) mayVoteFor(last Position) bool {
	floor := e.member.awaitFloor()
	return e.Storage.abstains() == nil && !last.Before(floor)
}

// candidateID returns the id under which a candidate is put to Raft. Raft refuses one that
// has no vote in this node's configuration, but a later log may have a later configuration,
// and then perhaps no other node can be elected. Raft uses the id for that check alone:
// it records the vote by the candidate's address.
func (e *engine) candidateID(id []byte, last Position) []byte {
	voters := e.voters()
	if len(voters) == 0 || !e.Storage.get().end().Before(last) {
		return id
	}
	voter, _ := serverOf(voters[0])
	return []byte(voter)
}

func (e *engine) receivePreVote(ctx context.Context, q *raft.RequestPreVoteRequest) (any, error) {
	last := Position{q.LastLogTerm, q.LastLogIndex}
	if !e.mayVoteFor(last) {
		return &raft.RequestPreVoteResponse{Term: e.raft.CurrentTerm()}, nil
	}
	q.ID = e.candidateID(q.ID, last)
	return e.deliver(ctx, q, nil)
}

func (e *engine) receiveVote(ctx context.Context, q *raft.RequestVoteRequest) (any, error) {
	last := Position{q.LastLogTerm, q.LastLogIndex}
	if !e.mayVoteFor(last) {
		return &raft.RequestVoteResponse{Term: e.raft.CurrentTerm()}, nil
	}
	q.ID = e.candidateID(q.ID, last)
	response, err := e.deliver(ctx, q, nil)
	if err != nil {
		return nil, err
	}
	return response, e.Storage.flushWithin(ctx, 2*electionTimeout)
}

// ownVotes guards a node's vote for itself. A lone voter sends no message to be elected,
// so storing the vote is the only step that can be refused.
type ownVotes struct {
	*stableStore
	engine *engine
}

func (v ownVotes) Set(key, candidate []byte) error {
	e := v.engine
	if nodeOf(raft.ServerID(candidate)) != e.Self {
		return v.stableStore.Set(key, candidate)
	}
	if err := e.ineligible(); err != nil {
		return err
	}
	if err := v.stableStore.Set(key, candidate); err != nil {
		return err
	}
	<-e.transport.ready
	if slices.Equal(e.voters(), []ids.Node{e.Self}) {
		return e.Storage.flush(e.ctx) // No other leader's entries can be held up by the wait.
	}
	return e.Storage.flushWithin(e.ctx, stuckLimit)
}

// acknowledge turns Raft's acceptance of entries into a refusal, if the leader might count
// it towards a commit and it is not durable. The leader then steps back and sends them
// again, with its latest commit index. Acknowledging what is committed promises nothing.
func (e *engine) acknowledge(ctx context.Context, q *raft.AppendEntriesRequest, r *raft.AppendEntriesResponse) {
	last := q.PrevLogEntry + uint64(len(q.Entries))
	if !r.Success || len(q.Entries) == 0 {
		return
	}
	durable := e.Storage.abstains() == nil && e.Storage.flushWithin(ctx, ackWait) == nil
	if durable || last <= q.LeaderCommitIndex {
		return
	}
	poll.Sleep(ctx, e.ackPauses.next(q.LeaderCommitIndex))
	r.Success, r.NoRetryBackoff, r.LastLog = false, true, last
}

// ackPauses paces a follower's refusals.
type ackPauses struct {
	mu     sync.Mutex
	commit uint64
	pause  time.Duration
}

func (p *ackPauses) next(commit uint64) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	if commit != p.commit {
		p.commit, p.pause = commit, 0
	}
	p.pause = min(max(2*p.pause, firstAckPause), lastAckPause)
	return p.pause
}

// ownEntries makes a leader's appends wait for its disk. Raft counts the leader among
// those that have an entry as soon as StoreLogs returns, and steps down if that fails.
type ownEntries struct {
	logStore
	engine *engine
}

func (l ownEntries) StoreLogs(entries []*raft.Log) error {
	e := l.engine
	<-e.transport.ready
	if err := l.logStore.StoreLogs(entries); err != nil || e.raft.State() == raft.Follower {
		return err
	}
	err := e.saveAsLeader(entries[0].Term)
	if err != nil {
		// No other node has been sent them.
		l.change(func(c *contents) { c.dropFrom(entries[0].Index) })
		if entries[0].Type == raft.LogConfiguration {
			signal(l.reload) // Raft goes by such an entry although it was not stored.
		}
	}
	return err
}

// saveAsLeader returns nil once the storage is durable, or an error once another node can lead.
// If none can, it waits: a leader that cannot commit still grants leases and answers Sync.
func (e *engine) saveAsLeader(term uint64) error {
	for limit := stuckLimit; ; limit = heirCheck {
		began := time.Now()
		cause := e.Storage.flushWithin(e.ctx, limit)
		if cause == nil {
			return nil
		}
		if e.view.get().term > term {
			return errSteppingDown
		}
		heir := e.electableHeir(standingRequest{})
		if heir != 0 {
			// Their disks may be as slow as this one, and then no election would succeed.
			heir = e.electableHeir(standingRequest{Trial: ackWait})
		}
		if heir != 0 {
			e.Log.Warn("handing over the lead, because the catalog's log cannot be saved", "error", cause)
			e.spawn(func() { e.callElection(heir) })
			return errSteppingDown
		}
		if !poll.Sleep(e.ctx, heirCheck-time.Since(began)) {
			return errClosed
		}
	}
}

// electableHeir returns the voter with the latest log, if the voters can elect a leader
// without this node. Otherwise it returns 0.
func (e *engine) electableHeir(q standingRequest) (heir ids.Node) {
	ctx, cancel := context.WithTimeout(e.ctx, electionTimeout)
	defer cancel()
	voters := e.voters()
	others := slices.DeleteFunc(slices.Clone(voters), func(n ids.Node) bool { return n == e.Self })
	answers := e.member.poll(ctx, others, q)
	able := 0
	for _, node := range voters {
		s, answered := answers[node]
		if !answered || s.Abstains {
			continue
		}
		able++
		if heir == 0 || answers[heir].Log.Before(s.Log) {
			heir = node
		}
	}
	if able <= len(voters)/2 {
		return 0
	}
	return heir
}

// callElection spares the heir its election timeout. If it fails, that runs out instead.
func (e *engine) callElection(heir ids.Node) {
	ctx, cancel := context.WithTimeout(e.ctx, electionTimeout)
	defer cancel()
	_ = e.transport.call(ctx, heir, message{TimeoutNow: timeoutNow()}, new(raft.TimeoutNowResponse))
}

func timeoutNow() *raft.TimeoutNowRequest {
	return &raft.TimeoutNowRequest{RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}}
}
