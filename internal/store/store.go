// Package store keeps objects on one disk. A change is atomic and durable when
// it returns, and every block that is read is checked against its sum.
// docs/store.md describes the files and the reasons for them.
package store

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/meter"
)

// Config says where a store is and how much it may use.
type Config struct {
	FS  disk.FS
	Dir string
	// JournalDir may be on another device, and disks may share it. It defaults
	// to Dir.
	JournalDir string
	// Size limits blocks and their maps. It defaults to the file system's size.
	Size int64
	// JournalSize matters only to Format. It is at least MinJournalSize, and
	// defaults to a 64th of Size, within 16 to 256 MiB.
	JournalSize int64
	// CacheSize is the memory for block maps. It defaults to 64 MiB, which
	// covers about 27 GiB of objects. Thin layers may take a quarter more.
	CacheSize int64
	// Log may be nil.
	Log *slog.Logger
}

// Key names an object.
type Key struct {
	Volume ids.Volume
	Group  ids.Group
	Index  ids.Index
	Shard  ids.Shard
}

func (k Key) String() string {
	return fmt.Sprintf("volume %d object %d shard %d", k.Volume, k.Index, k.Shard)
}

// Store is one open disk. Its methods may be called concurrently, but with at
// most one Apply or Remove of a key at a time.
type Store struct {
	config  Config
	label   Label
	log     *slog.Logger
	closers []io.Closer
	journal *journal
	data    *dataFiles
	maps    *mapFile
	ballast *ballast
	probe   disk.File // Nil unless the journal may be on another device.
	meter   meter.IO

	calls    sync.WaitGroup // Calls that may touch a file.
	keeper   sync.WaitGroup
	wake     chan struct{} // There may be work for the keeper.
	stop     chan struct{}
	stamping gate // Held while the stamp is written.
	chores   gate // Held for checkpoints and punches. It guards the next two.
	index    *index
	unsaved  *cut // A checkpoint that ran out of space.

	// mu guards the rest. It is never held across I/O.
	mu       sync.Mutex
	changed  sync.Cond // Something that a call waits for may have happened.
	err      error
	closing  bool
	table    table
	cache    cache
	cells    cells
	slots    slots
	overlay  overlay
	ring     ring
	space    space
	heldKeys map[Key]int // Objects whose readers have asked writers to wait.
	cuts     uint64      // Checkpoints begun.
	setbacks uint64      // Checkpoints that ran out of space.
	stalled  bool        // The last one did.
	stamp    Stamp
	withheld error // Why the disk must not be used yet, if so.
	refusal  error // Why a binding change was refused since then, if one was.
}

// Label returns the disk's identity.
func (s *Store) Label() Label { return s.label }

// Meter counts the calls of Read and Apply, and their bytes of data.
func (s *Store) Meter() *meter.IO { return &s.meter }

// Err returns why the store has failed, ErrClosed, or nil.
func (s *Store) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

// Ping probes the disk's devices with durable writes, which need no space. It
// also fails while a binding change cannot be taken, so that the other copies
// may go on without this one.
func (s *Store) Ping() error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.calls.Done()
	if err := s.writeStamp(); err != nil {
		return err
	}
	if s.probe != nil {
		// A file system that says it is full has answered.
		if err := s.judge(writeBlock(s.probe, nil, 0)); err != nil && !errors.Is(err, ErrNoSpace) {
			return err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return cmp.Or(s.withheld, s.refusal)
}

// Close waits for the calls under way, saves what the next Open would have to
// replay, and unlocks the directory.
func (s *Store) Close() error {
	s.mu.Lock()
	again := s.closing
	s.closing = true
	s.mu.Unlock()
	if again {
		return nil
	}
	s.calls.Wait()
	close(s.stop)
	s.keeper.Wait()

	var err error
	if s.Err() == nil {
		// Without space the journal simply stays for the next Open.
		if err = s.tidy(true); errors.Is(err, ErrNoSpace) {
			err = nil
		}
	}
	s.mu.Lock()
	s.err = ErrClosed
	s.mu.Unlock()
	return errors.Join(err, s.closeFiles())
}

func (s *Store) closeFiles() (err error) {
	for i := len(s.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, s.closers[i].Close())
	}
	return err
}

// enter admits a call, which must end with s.calls.Done.
func (s *Store) enter() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.err != nil:
		return s.err
	case s.closing:
		return ErrClosed
	}
	s.calls.Add(1)
	return nil
}

// unlocked runs I/O in the middle of a function that holds s.mu.
func (s *Store) unlocked(work func() error) error {
	s.mu.Unlock()
	defer s.mu.Lock()
	return work()
}

// judge takes the outcome of a write or a sync. Any error but a shortage fails
// the store.
func (s *Store) judge(err error) error {
	switch {
	case err == nil:
		return nil
	case isShortage(err):
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.fail(err)
}

// fail stops the store for good: after a failed write or sync, nothing says
// what the device holds. The caller holds s.mu.
func (s *Store) fail(cause error) error {
	if s.err == nil {
		s.err = fmt.Errorf("disk %s in %s has failed: %w", s.label.Disk, s.config.Dir, cause)
		s.log.Error("disk failed", "cause", cause)
		s.changed.Broadcast()
	}
	return s.err
}

// gate is a lock that may be held across I/O.
type gate chan struct{}

func newGate() gate    { return make(gate, 1) }
func (g gate) lock()   { g <- struct{}{} }
func (g gate) unlock() { <-g }
