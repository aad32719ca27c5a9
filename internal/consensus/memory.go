package consensus

import (
	"bytes"
	"fmt"
	"io"
	"sync"

	"github.com/hashicorp/raft"
)

// MemoryStorage returns storage for the simulator. It outlives a Member, and
// closing it changes nothing.
func MemoryStorage() *Storage {
	store := raft.NewInmemStore()
	return &Storage{
		log: &logStore{LogStore: store}, stable: store, snapshots: &memorySnapshots{},
		close: func() error { return nil },
	}
}

// memorySnapshots, unlike Raft's own, shows a snapshot only once it is whole.
type memorySnapshots struct {
	mu     sync.Mutex
	latest *memorySink
}

func (m *memorySnapshots) Create(version raft.SnapshotVersion, index, term uint64,
	c raft.Configuration, cIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	return &memorySink{store: m, meta: raft.SnapshotMeta{
		Version: version, ID: fmt.Sprint(term, "-", index), Index: index, Term: term,
		Configuration: c, ConfigurationIndex: cIndex,
	}}, nil
}

func (m *memorySnapshots) List() ([]*raft.SnapshotMeta, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest == nil {
		return nil, nil
	}
	return []*raft.SnapshotMeta{&m.latest.meta}, nil
}

func (m *memorySnapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest == nil || m.latest.meta.ID != id {
		return nil, nil, fmt.Errorf("there is no snapshot %s", id)
	}
	return &m.latest.meta, io.NopCloser(bytes.NewReader(m.latest.data)), nil
}

type memorySink struct {
	store *memorySnapshots
	meta  raft.SnapshotMeta
	data  []byte
}

func (s *memorySink) Write(p []byte) (int, error) {
	s.data = append(s.data, p...)
	s.meta.Size = int64(len(s.data))
	return len(p), nil
}

func (s *memorySink) Close() error {
	s.store.mu.Lock()
	defer s.store.mu.Unlock()
	if old := s.store.latest; old == nil || old.meta.Index <= s.meta.Index {
		s.store.latest = s
	}
	return nil
}

func (s *memorySink) ID() string  { return s.meta.ID }
func (*memorySink) Cancel() error { return nil }
