package consensus

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"
)

// This file shows a Storage to Raft as the three stores that it asks for.

// Raft's keys in its stable store.
const (
	termKey          = "CurrentTerm"
	voteTermKey      = "LastVoteTerm"
	voteCandidateKey = "LastVoteCand"
)

var errParted = errors.New("the entries do not follow the end of the log")

type logStore struct{ *Storage }

func (l logStore) FirstIndex() (uint64, error) {
	c := l.get()
	if len(c.entries) == 0 {
		return 0, nil
	}
	return c.first(), nil
}

func (l logStore) LastIndex() (uint64, error) {
	c := l.get()
	if len(c.entries) == 0 {
		return 0, nil
	}
	return c.end().Index, nil
}

func (l logStore) GetLog(index uint64, into *raft.Log) error {
	entry := l.get().entry(index)
	if entry == nil {
		return raft.ErrLogNotFound
	}
	*into = *entry
	return nil
}

func (l logStore) StoreLog(entry *raft.Log) error { return l.StoreLogs([]*raft.Log{entry}) }

func (l logStore) StoreLogs(entries []*raft.Log) (err error) {
	l.change(func(c *contents) {
		for _, e := range entries {
			if e.Index != c.next() {
				err = errParted
				signal(l.reload)
				return
			}
			c.entries = append(c.entries, &raft.Log{Index: e.Index, Term: e.Term, Type: e.Type, Data: e.Data})
		}
	})
	return err
}

// DeleteRange is asked to remove only the start or the end of the log.
func (l logStore) DeleteRange(first, last uint64) error {
	l.change(func(c *contents) {
		if last >= c.end().Index {
			c.dropFrom(first)
		} else {
			c.dropBefore(last + 1)
		}
	})
	return nil
}

// IsMonotonic tells Raft that the log can have no gap, even below a snapshot.
func (logStore) IsMonotonic() bool { return true }

// stableStore stores a vote in one change, although Raft sets its term and then its candidate.
type stableStore struct {
	*Storage
	voteTerm uint64
}

func (s *stableStore) GetUint64(key []byte) (uint64, error) {
	if string(key) == voteTermKey {
		return s.get().ballot.VoteTerm, nil
	}
	return s.get().ballot.Term, nil
}

func (s *stableStore) SetUint64(key []byte, term uint64) error {
	if string(key) == voteTermKey {
		s.voteTerm = term
		return nil
	}
	s.change(func(c *contents) { c.ballot.Term = term })
	return nil
}

func (s *stableStore) Get([]byte) ([]byte, error) {
	candidate := s.get().ballot.Candidate
	if candidate == "" {
		return nil, nil
	}
	return []byte(candidate), nil
}

func (s *stableStore) Set(_, candidate []byte) error {
	s.change(func(c *contents) { c.ballot.VoteTerm, c.ballot.Candidate = s.voteTerm, string(candidate) })
	return nil
}

// snapshotStore keeps one snapshot: the log does not reach back to another.
type snapshotStore struct{ *Storage }

func (s snapshotStore) Create(version raft.SnapshotVersion, index, term uint64,
	c raft.Configuration, cIndex uint64, _ raft.Transport,
) (raft.SnapshotSink, error) {
	return &snapshotSink{storage: s.Storage, meta: raft.SnapshotMeta{
		Version: version, ID: fmt.Sprint(term, "-", index), Index: index, Term: term,
		Configuration: c, ConfigurationIndex: cIndex,
	}}, nil
}

func (s snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	latest := s.get().snapshot
	if latest == nil {
		return nil, nil
	}
	return []*raft.SnapshotMeta{&latest.meta}, nil
}

func (s snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	latest := s.get().snapshot
	if latest == nil || latest.meta.ID != id {
		return nil, nil, fmt.Errorf("there is no snapshot %s", id)
	}
	return &latest.meta, io.NopCloser(bytes.NewReader(latest.data)), nil
}

type snapshotSink struct {
	storage *Storage
	meta    raft.SnapshotMeta
	data    []byte
}

func (s *snapshotSink) Write(p []byte) (int, error) {
	s.data = append(s.data, p...)
	return len(p), nil
}

func (s *snapshotSink) Close() error {
	s.meta.Size = int64(len(s.data))
	s.storage.change(func(c *contents) { c.setSnapshot(&storedSnapshot{s.meta, s.data}) })
	return nil
}

func (s *snapshotSink) ID() string  { return s.meta.ID }
func (*snapshotSink) Cancel() error { return nil }
