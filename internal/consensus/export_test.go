package consensus

import (
	"bytes"
	"context"
	"encoding/json"
	"sync/atomic"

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
	a := &raft.AppendEntriesRequest{
		RPCHeader: e.header(),
		Term:      e.raft.CurrentTerm(), PrevLogEntry: previous, PrevLogTerm: e.raft.CurrentTerm(), LeaderCommitIndex: commit,
	}
	var before raft.Log
	if (logStore{e.Storage}).GetLog(previous, &before) == nil {
		a.PrevLogTerm = before.Term
	}
	for i, data := range entries {
		a.Entries = append(a.Entries, &raft.Log{Index: previous + 1 + uint64(i), Term: a.Term, Data: data})
	}
	var response raft.AppendEntriesResponse
	err := e.transport.call(ctx, to, message{Append: a}, &response)
	return response.Success, err
}

// Install has a leader send its snapshot, outside its replication.
func (m *Member) Install(to ids.Node) error {
	e := m.engine.Load()
	all, err := e.Storage.snapshots.List()
	if err != nil {
		return err
	}
	meta, data, err := e.Storage.snapshots.Open(all[0].ID)
	if err != nil {
		return err
	}
	id, address := serverOf(to)
	return e.transport.InstallSnapshot(id, address, &raft.InstallSnapshotRequest{
		RPCHeader: e.header(), SnapshotVersion: meta.Version, Term: e.raft.CurrentTerm(), Size: meta.Size,
		LastLogIndex: meta.Index, LastLogTerm: meta.Term, Configuration: raft.EncodeConfiguration(meta.Configuration),
	}, new(raft.InstallSnapshotResponse), data)
}

func (e *engine) header() raft.RPCHeader {
	id, address := serverOf(e.Self)
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(id), Addr: []byte(address)}
}

// Reload has Raft start again from the storage.
func (s *Storage) Reload() { signal(s.reload) }

// FirstIndex returns where the log begins.
func (s *Storage) FirstIndex() (uint64, error) { return logStore{s}.FirstIndex() }

// Compact takes a snapshot now.
func (m *Member) Compact() error {
	e := m.engine.Load()
	if !e.enter() {
		return errClosed
	}
	defer e.tasks.Done()
	return e.takeSnapshot()
}

// DropCovered leaves the log as it is when a snapshot has just been installed.
func (s *Storage) DropCovered() {
	s.change(func(c *contents) { c.dropBefore(c.snapshotEnd().Index + 1) })
}

// Tamper replaces text in the log's commands and in the snapshot, as rot did before they
// had checksums, and returns once that is durable.
func (s *Storage) Tamper(old, with string) error {
	s.change(func(c *contents) {
		var entries []*raft.Log
		for _, entry := range c.entries {
			changed := *entry
			changed.Data = bytes.ReplaceAll(entry.Data, []byte(old), []byte(with))
			entries = append(entries, &changed)
		}
		c.entries = entries
		if c.snapshot != nil {
			c.snapshot = &storedSnapshot{c.snapshot.meta, bytes.ReplaceAll(c.snapshot.data, []byte(old), []byte(with))}
		}
	})
	return s.flush(context.Background())
}

// HoldNextSnapshot keeps the next snapshot from being written until release is closed.
func (s *Storage) HoldNextSnapshot(release <-chan struct{}) {
	s.snapshots = &heldSnapshots{SnapshotStore: s.snapshots, release: release}
}

type heldSnapshots struct {
	raft.SnapshotStore
	release <-chan struct{}
	used    atomic.Bool
}

func (h *heldSnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	c raft.Configuration, cIndex uint64, t raft.Transport,
) (raft.SnapshotSink, error) {
	if !h.used.Swap(true) {
		<-h.release
	}
	return h.SnapshotStore.Create(version, index, term, c, cIndex, t)
}

func (s *Storage) LastIndex() (uint64, error) { return logStore{s}.LastIndex() }
