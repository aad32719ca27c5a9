package consensus

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// stuckLimit is how long a save may take before the storage counts as failing. A leader
	// then hands over, which must leave its successor time within the 2 s that writes may stall.
	stuckLimit = 500 * time.Millisecond
	// saveRetry is the pause after a save that failed.
	saveRetry = 500 * time.Millisecond
	// closeLimit is how long Close waits for a save.
	closeLimit = 10 * time.Second
)

// ErrStuck is the error of a storage whose file system has not answered in time.
var ErrStuck = errors.New("writes do not finish")

// backend keeps contents on disk. It is called by one goroutine at a time.
type backend interface {
	// save returns once the contents are durable. A crash or an error leaves a state that
	// the node might have been in since the last save.
	save(contents) error
	close() error
}

// Storage holds a node's Raft log, votes and snapshot.
//
// All of it is in memory, and Raft reads and changes only that. So Raft never sees an
// error or a delay of the file system, and what rots on disk is never sent to a peer. A
// goroutine saves the latest contents, and tries again until that succeeds.
//
// A change is therefore not durable when it returns. Whatever a node promises to others,
// a vote or an acknowledgement, must wait for flush: see promise.go.
type Storage struct {
	snapshots raft.SnapshotStore
	// reload is signalled when Raft must start again from the contents.
	reload chan struct{}
	closed chan struct{}
	// backend belongs to the saver while that runs.
	backend backend

	mu       sync.Mutex
	contents contents
	changes  uint64        // How many have been made.
	saved    uint64        // How many of them are durable.
	saver    chan struct{} // Closed when the saver ends. It is nil unless that runs.
	began    time.Time     // Of the save under way, or zero.
	err      error         // Of the last save.
	progress chan struct{} // Closed when a save ends.
	upgraded bool
}

func newStorage(b backend, c contents) *Storage {
	s := &Storage{
		backend: b, contents: c,
		reload: make(chan struct{}, 1), closed: make(chan struct{}), progress: make(chan struct{}),
	}
	s.snapshots = snapshotStore{s}
	return s
}

// get returns the contents, which may not be durable yet.
func (s *Storage) get() contents {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.contents
}

// change edits the contents, and has them saved.
func (s *Storage) change(edit func(*contents)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit(&s.contents)
	s.changes++
	if s.saver == nil && !isClosed(s.closed) {
		s.saver = make(chan struct{})
		go s.saveAll()
	}
}

// saveAll is the saver. It ends when nothing is left to save, or fails after Close.
func (s *Storage) saveAll() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.saved < s.changes {
		if s.saveOnce() == nil {
			continue
		}
		s.mu.Unlock()
		select {
		case <-time.After(saveRetry):
		case <-s.closed:
		}
		s.mu.Lock()
		if isClosed(s.closed) {
			break
		}
	}
	close(s.saver)
	s.saver = nil
}

// saveOnce is called under the lock, and lets go of it while it waits for the disk.
func (s *Storage) saveOnce() error {
	c, changes, upgraded := s.contents, s.changes, s.upgraded
	s.began = time.Now()
	s.mu.Unlock()

	old, isBolt := s.backend.(*boltFiles)
	if isBolt && upgraded {
		s.backend = old.successor()
	}
	err := s.backend.save(c)

	s.mu.Lock()
	s.began, s.err = time.Time{}, err
	if err == nil {
		s.saved = changes
	}
	close(s.progress)
	s.progress = make(chan struct{})
	return err
}

// flush returns nil once all changes made so far are durable. It returns at once if
// the last save failed.
func (s *Storage) flush(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for wanted := s.changes; s.saved < wanted; {
		if s.err != nil {
			return s.err
		}
		if ctx.Err() != nil {
			return ErrStuck
		}
		progress := s.progress
		s.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
	return nil
}

// flushWithin is flush with a time limit.
func (s *Storage) flushWithin(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return s.flush(ctx)
}

// tryWrite returns nil if a write to the disk takes less than limit.
func (s *Storage) tryWrite(ctx context.Context, limit time.Duration) error {
	if err := s.Err(limit); err != nil {
		return err
	}
	s.change(func(c *contents) { c.trials++ })
	return s.flushWithin(ctx, limit)
}

// Err returns why the storage cannot be saved at present, or nil. A save that has been
// under way for longer than limit gives ErrStuck.
func (s *Storage) Err(limit time.Duration) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.began.IsZero() && time.Since(s.began) >= limit {
		return ErrStuck
	}
	return s.err
}

// Upgrade moves the storage to the second format, in the background, unless it has that
// already. Releases that read only the first cannot open it afterwards.
func (s *Storage) Upgrade() {
	s.mu.Lock()
	was := s.upgraded
	s.upgraded = true
	s.mu.Unlock()
	if !was {
		s.change(func(*contents) {})
	}
}

// Empty reports whether the storage has never held a catalog.
func (s *Storage) Empty() bool {
	c := s.get()
	return c.end().Index == 0 && c.ballot.Rejoining == ""
}

// Close releases the storage, after the Member that used it is closed.
func (s *Storage) Close() error {
	s.mu.Lock()
	saver, again := s.saver, isClosed(s.closed)
	if !again {
		close(s.closed)
	}
	s.mu.Unlock()
	if again {
		return nil
	}
	if saver != nil {
		select {
		case <-saver:
		case <-time.After(closeLimit):
			return fmt.Errorf("cannot close the catalog's log: %w", ErrStuck)
		}
	}
	return s.backend.close()
}

// Bootstrap makes empty storage that of a cluster whose one voter is self. The
// caller then starts a Member and proposes catalog.Init.
func Bootstrap(s *Storage, self ids.Node) error {
	if !s.Empty() {
		return raft.ErrCantBootstrap
	}
	first := &raft.Log{Index: 1, Term: 1, Type: raft.LogConfiguration, Data: raft.EncodeConfiguration(alone(self))}
	s.change(func(c *contents) {
		c.ballot.Term = max(c.ballot.Term, first.Term)
		c.entries = []*raft.Log{first}
	})
	return s.flush(context.Background())
}
