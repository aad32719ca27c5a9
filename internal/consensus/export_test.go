package consensus

import (
	"context"
	"encoding/json"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/ids"
)

// ProposeEntry sends the leader an entry as it is.
func (m *Member) ProposeEntry(ctx context.Context, entry string) error {
	_, err := Ask[json.RawMessage, struct{}](ctx, m, opPropose, json.RawMessage(entry))
	return err
}

// CommitEntry puts an entry in the log unchecked, as a later release might.
func (o *Office) CommitEntry(ctx context.Context, entry string) error {
	return o.run(ctx, func() error { return o.commit(ctx, []byte(entry)) })
}

// Append has a leader send entries of its own term, outside its replication.
func (m *Member) Append(ctx context.Context, to ids.Node, previous, commit uint64, entries ...[]byte) (taken bool, _ error) {
	e := m.engine.Load()
	id, address := serverOf(e.Self)
	a := &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte(address)},
		Term:      e.raft.CurrentTerm(), PrevLogEntry: previous, PrevLogTerm: e.raft.CurrentTerm(), LeaderCommitIndex: commit,
	}
	for i, data := range entries {
		a.Entries = append(a.Entries, &raft.Log{Index: previous + 1 + uint64(i), Term: a.Term, Data: data})
	}
	var response raft.AppendEntriesResponse
	err := e.transport.call(ctx, to, message{Append: a}, &response)
	return response.Success, err
}

// FirstIndex returns where the log begins.
func (s *Storage) FirstIndex() (uint64, error) { return s.log.FirstIndex() }

// SetFormat relabels the storage.
func (s *Storage) SetFormat(format uint64) error {
	return s.stable.SetUint64([]byte(formatKey), format)
}

// Gate makes each append to the log call wait first.
func (s *Storage) Gate(wait func()) { s.log.LogStore = gatedLog{s.log.LogStore, wait} }

type gatedLog struct {
	raft.LogStore
	wait func()
}

func (g gatedLog) StoreLogs(entries []*raft.Log) error {
	g.wait()
	return g.LogStore.StoreLogs(entries)
}

func (s *Storage) LastIndex() (uint64, error) { return s.log.LastIndex() }
