package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/hashicorp/raft"
)

// MemoryStorage returns storage for the simulator. It outlives a Member, and
// closing it changes nothing.
func MemoryStorage() *Storage {
	store := &memoryStore{InmemStore: raft.NewInmemStore(), votes: map[string]func(raft.StableStore) error{}}
	return &Storage{
		log: newLogStore(store), stable: store, snapshots: &memorySnapshots{},
		close: func() error { return nil },
	}
}

// AfterCrash returns what a crash at this instant would leave of a MemoryStorage.
// It is a copy, which the Member that is using s cannot change.
func (s *Storage) AfterCrash() (*Storage, error) {
	store, snapshots, left := s.stable.(*memoryStore), s.snapshots.(*memorySnapshots), MemoryStorage()
	store.mu.Lock()
	defer store.mu.Unlock()
	snapshots.mu.Lock()
	left.snapshots = &memorySnapshots{latest: snapshots.latest}
	snapshots.mu.Unlock()

	first, err := store.FirstIndex()
	last, lastErr := store.LastIndex()
	err = errors.Join(err, lastErr)
	for index := max(first, 1); index <= last; index++ {
		entry := new(raft.Log)
		err = errors.Join(err, store.GetLog(index, entry), left.log.StoreLog(entry))
	}
	for _, set := range store.votes {
		err = errors.Join(err, set(left.stable))
	}
	return left, err
}

// memoryStore is Raft's own, with one lock over all changes so that it can be copied.
type memoryStore struct {
	*raft.InmemStore
	mu    sync.Mutex
	votes map[string]func(raft.StableStore) error // How to set each key as it is now.
}

func (m *memoryStore) StoreLogs(entries []*raft.Log) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.InmemStore.StoreLogs(entries)
}

func (m *memoryStore) StoreLog(entry *raft.Log) error { return m.StoreLogs([]*raft.Log{entry}) }

func (m *memoryStore) DeleteRange(first, last uint64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	// It would take its new ends from a range that it does not hold.
	low, _ := m.FirstIndex()
	high, _ := m.LastIndex()
	if first, last = max(first, low, 1), min(last, high); first > last {
		return nil
	}
	return m.InmemStore.DeleteRange(first, last)
}

func (m *memoryStore) Set(key, value []byte) error {
	return m.set(key, func(s raft.StableStore) error { return s.Set(key, value) })
}

func (m *memoryStore) SetUint64(key []byte, value uint64) error {
	return m.set(key, func(s raft.StableStore) error { return s.SetUint64(key, value) })
}

func (m *memoryStore) set(key []byte, set func(raft.StableStore) error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.votes[string(key)] = set
	return set(m.InmemStore)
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
