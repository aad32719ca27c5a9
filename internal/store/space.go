package store

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// maxSize leaves cell numbers to spare, unless most cells are less than half used.
	maxSize = 96 << 40
	// The reserve is for the writes that are on their way when Full turns on.
	minReserve, maxReserve = 4 << 20, 1 << 30
	// guestsShare is the part of a disk, besides the reserve, that no rebuild takes.
	guestsShare = 10
	// indexRoom allows for a checkpoint's frame, and the file system's own needs.
	indexRoom = 256 << 10
)

// Usage says how full a disk is.
type Usage struct {
	// Size and Used count blocks and their maps, and not the journal.
	Size, Used int64
	// Full asks for no more writes that need space. Apply still takes them for
	// as long as it can.
	Full bool
	// Jammed asks for no more data at all: the journal is half full, and there
	// is no space to empty it.
	Jammed bool
	// Spare is what a rebuild may still take. It leaves a tenth of the disk to guests.
	Spare int64
	// UndosCrowd asks that settled undos be dropped at once: they are using up the reserve.
	UndosCrowd bool
}

// space is what the store last saw of its file system.
type space struct {
	size     int64 // The store's.
	free     int64 // The file system's.
	usedThen int64 // The store's, at that time.
	tight    bool  // There is no ballast.
}

func (p space) reserve() int64 { return min(max(p.size/32, minReserve), maxReserve, p.size/4) }

// Usage says how full the disk is. It never waits for I/O.
func (s *Store) Usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	jammed := s.stalled && s.ring.head-s.ring.tail > s.ring.size/2
	p, undos := s.space, s.table.undoBytes
	u := Usage{Size: p.size, Used: s.table.used, Jammed: jammed}
	// Undos are gone in a moment, so they are no reason to refuse a guest.
	u.Full = jammed || s.short(s.free()+undos)
	u.UndosCrowd = s.free() < p.reserve() && undos > p.reserve()/4
	if !u.Full {
		u.Spare = max(s.free()+undos-p.reserve()-p.size/guestsShare, 0)
	}
	return u
}

// free returns what is left of the store's size, or of its file system if that is less.
func (s *Store) free() int64 {
	p, used := s.space, s.table.used
	return min(p.size-used, p.free-max(used-p.usedThen, 0))
}

func (s *Store) short(free int64) bool {
	return s.space.tight || s.cells.scarce() || free < s.space.reserve()
}

func (s *Store) full() bool { return s.short(s.free()) }

// ballast is space that the store holds so as to have some when another program
// fills the file system: enough to take home all that the journal holds.
type ballast struct {
	gate gate
	file disk.File
	size int64
	held bool
}

func openBallast(open opener, path string, size int64) (*ballast, error) {
	f, err := open(path, disk.Create)
	if err != nil {
		return nil, err
	}
	have, err := f.Size()
	return &ballast{gate: newGate(), file: f, size: size, held: have == size}, err
}

func (b *ballast) take() error {
	if err := optional(b.file.Allocate(0, b.size)); err != nil {
		return errors.Join(err, b.drop())
	}
	b.held = true
	return b.file.Sync()
}

func (b *ballast) drop() error {
	b.held = false
	if err := b.file.Truncate(0); err != nil {
		return err
	}
	return b.file.Sync()
}

// dropBallast answers ENOSPC.
func (s *Store) dropBallast() error {
	s.ballast.gate.lock()
	defer s.ballast.gate.unlock()
	if !s.ballast.held {
		return nil
	}
	s.log.Warn("file system is full", "dir", s.config.Dir)
	s.mu.Lock()
	s.space.tight = true
	s.mu.Unlock()
	return s.judge(s.ballast.drop())
}

// lookAtSpace asks the file system what is free, and takes the ballast again
// once there is room for it.
func (s *Store) lookAtSpace() error {
	b := s.ballast
	b.gate.lock()
	defer b.gate.unlock()
	fs, err := s.config.FS.Space(s.config.Dir)
	if err != nil {
		return s.judge(err)
	}
	now := space{size: min(cmp.Or(s.config.Size, fs.Size), maxSize), free: fs.Free}
	if !b.held && now.free >= b.size+now.reserve() {
		if err := b.take(); err != nil && !isShortage(err) {
			return s.judge(err)
		}
		now.free -= b.size
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	now.usedThen, now.tight = s.table.used, !b.held
	s.space = now
	if errors.Is(s.refusal, errNoCells) {
		s.refusal = nil // A change that still waits renews it.
	}
	return nil
}

// afford refuses a prepared record that needs space, if the ballast is gone and
// what is free is owed to earlier changes. The caller holds s.mu.
func (s *Store) afford(r *record) error {
	if !s.space.tight || r.binding {
		return nil
	}
	need := int64(0)
	for _, p := range r.pieces {
		for i := range p.sums {
			if r.target.sums[p.block+i].Kind() != Data || r.saved() {
				need += ids.BlockSize
			}
		}
	}
	if need == 0 {
		return nil
	}
	if err := s.unlocked(s.lookAtSpace); err != nil {
		return err
	}
	owed := int64(len(s.overlay.positions))*ids.BlockSize + s.ring.promised +
		int64(len(s.cache.dirty)+s.cache.saving+1)*slotSize + indexRoom
	if s.space.tight && s.space.free < need+owed {
		return fmt.Errorf("%w: free some space on the file system of %s", ErrNoSpace, s.config.Dir)
	}
	return nil
}

// errNoCells is a shortage that space on the file system does not end.
var errNoCells = fmt.Errorf("%w: its data is so scattered that every cell is in use; trim or delete volumes, or add disks", ErrNoSpace)

// affordCells refuses a prepared record for which place might find no cell. The
// caller holds s.mu until it has placed the record.
func (s *Store) affordCells(r *record) error {
	need, full := 0, s.full()
	for _, part := range r.withUndo() {
		for _, p := range part.pieces {
			moves := p.count == blocksPerCell && (part.saved() || !full)
			if p.kind == Data && (moves || part.isUndo || part.target.cells[p.span()] == 0) {
				need++
			}
		}
	}
	if need <= s.cells.available() {
		return nil
	}
	if r.binding {
		s.refusal = errNoCells
	}
	return errNoCells
}
