package consensus

import (
	"context"
	"encoding/json"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// Raft would send heartbeats every 45 ms, which keeps an idle node too busy.
	// Those to all peers go together, so that they cost one wake-up.
	voterPace    = 100 * time.Millisecond
	nonvoterPace = time.Second
	// peerPause is the time between attempts to reach a follower.
	peerPause = 150 * time.Millisecond
	// maxCallEntries is the most data in a call. More goes on a stream of its
	// own, where it holds up no heartbeat.
	maxCallEntries = 128 << 10
)

// message is one of Raft's requests. Exactly one of the pointers is set.
type message struct {
	Append     *raft.AppendEntriesRequest   `json:",omitempty"`
	PreVote    *raft.RequestPreVoteRequest  `json:",omitempty"`
	Vote       *raft.RequestVoteRequest     `json:",omitempty"`
	TimeoutNow *raft.TimeoutNowRequest      `json:",omitempty"`
	Install    *raft.InstallSnapshotRequest `json:",omitempty"`
	Snapshot   []byte                       `json:",omitempty"`
}

func isHeartbeat(a *raft.AppendEntriesRequest) bool {
	return a.PrevLogEntry == 0 && len(a.Entries) == 0 && a.LeaderCommitIndex == 0
}

// transport is the raft.Transport of an engine. It uses the endpoint's calls,
// which notice a silent peer and find one that has moved.
type transport struct {
	engine    *engine
	ready     chan struct{} // Closed once engine.raft is set.
	started   time.Time
	incoming  chan raft.RPC
	heartbeat func(raft.RPC)
	// promoting is a node that is about to vote, and gets a voter's heartbeats.
	promoting atomic.Uint32
	beat      atomic.Int64 // The number of the last.
}

func newTransport(e *engine) *transport {
	return &transport{engine: e, ready: make(chan struct{}), started: time.Now(), incoming: make(chan raft.RPC)}
}

func (t *transport) AppendEntries(id raft.ServerID, _ raft.ServerAddress,
	request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse,
) error {
	<-t.ready
	to, m := nodeOf(id), message{Append: request}
	if isHeartbeat(request) {
		if !t.awaitBeat(to) || !t.engine.leads(request.Term) {
			return errTermIsOver
		}
		return t.call(t.engine.ctx, to, m, response)
	}
	size := 0
	for _, entry := range request.Entries {
		size += len(entry.Data)
	}
	return t.persist(to, request.Term, func() error {
		upgraded := t.engine.member.history.upgradedAt()
		if len(request.Entries) > 0 && request.Entries[0].Index <= upgraded {
			if err := t.engine.member.comparer.vouch(t.engine, upgraded); err != nil {
				return err
			}
		}
		if size > maxCallEntries {
			return t.stream(to, m, response)
		}
		return t.call(t.engine.ctx, to, m, response)
	})
}

// awaitBeat waits until a heartbeat is due, and reports false on shutdown.
func (t *transport) awaitBeat(to ids.Node) bool {
	e := t.engine
	for poll.Sleep(e.ctx, voterPace-time.Since(t.started)%voterPace) {
		due := time.Since(t.started)%nonvoterPace < voterPace ||
			ids.Node(t.promoting.Load()) == to || slices.Contains(e.voters(), to)
		if due {
			// Between heartbeats Raft sleeps on a timer for each peer, unless it was asked
			// to verify its lead. Those timers would be half of an idle leader's wake-ups.
			// Raft takes no such requests while it waits for its log.
			beat := int64(time.Since(t.started) / voterPace)
			if t.beat.Swap(beat) != beat && e.Storage.Err(stuckLimit) == nil {
				e.raft.VerifyLeader()
			}
			return true
		}
	}
	return false
}

// persist repeats send for as long as it can matter. Told of failures, Raft
// would back off for up to 10 s, and leave a returning follower waiting.
func (t *transport) persist(to ids.Node, term uint64, send func() error) error {
	e := t.engine
	for {
		err := send()
		if err == nil || !poll.Sleep(e.ctx, peerPause) || !e.leads(term) || !slices.Contains(e.members(), to) {
			return err
		}
	}
}

func (t *transport) InstallSnapshot(id raft.ServerID, _ raft.ServerAddress,
	request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, r io.Reader,
) error {
	<-t.ready
	data, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	return t.persist(nodeOf(id), request.Term, func() error {
		if err := t.engine.member.comparer.vouch(t.engine, request.LastLogIndex); err != nil {
			return err
		}
		return t.stream(nodeOf(id), message{Install: request, Snapshot: data}, response)
	})
}

func (t *transport) RequestPreVote(id raft.ServerID, _ raft.ServerAddress,
	request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse,
) error {
	return t.campaign(id, message{PreVote: request}, response)
}

func (t *transport) RequestVote(id raft.ServerID, _ raft.ServerAddress,
	request *raft.RequestVoteRequest, response *raft.RequestVoteResponse,
) error {
	return t.campaign(id, message{Vote: request}, response)
}

func (t *transport) TimeoutNow(id raft.ServerID, _ raft.ServerAddress,
	request *raft.TimeoutNowRequest, response *raft.TimeoutNowResponse,
) error {
	return t.campaign(id, message{TimeoutNow: request}, response)
}

// campaign sends a message that is of no use once its election is over.
func (t *transport) campaign(id raft.ServerID, m message, response any) error {
	if err := t.engine.ineligible(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(t.engine.ctx, 2*electionTimeout)
	defer cancel()
	return t.call(ctx, nodeOf(id), m, response)
}

func (t *transport) call(ctx context.Context, to ids.Node, m message, response any) error {
	text, err := wire.CallJSON[message, json.RawMessage](ctx, t.engine.Endpoint, to, opRaft, m)
	if err != nil {
		// Nodes that were given up may still have a quorum among themselves.
		if saysRemoved(err, t.engine.Self) {
			t.engine.fail(ErrRemoved)
		}
		return err
	}
	return json.Unmarshal(text, response)
}

func (*transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (t *transport) LocalAddr() raft.ServerAddress {
	_, address := serverOf(t.engine.Self)
	return address
}

func (t *transport) Consumer() <-chan raft.RPC                             { return t.incoming }
func (t *transport) SetHeartbeatHandler(f func(raft.RPC))                  { t.heartbeat = f }
func (*transport) EncodePeer(_ raft.ServerID, a raft.ServerAddress) []byte { return []byte(a) }
func (*transport) DecodePeer(b []byte) raft.ServerAddress                  { return raft.ServerAddress(b) }
