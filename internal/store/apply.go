package store

import (
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/meter"
)

// keysPerRemoval keeps a removal's record to one block of the journal.
const keysPerRemoval = 200

// Apply makes a change, atomically and durably, and returns what the object has
// become. It sets the version whatever that was. A layer whose blocks are all
// absent is dropped, and an object without layers is a tombstone. After
// ErrNoSpace or ErrInvalid nothing has changed.
func (s *Store) Apply(c Change) (info Info, err error) {
	began := meter.Now()
	defer func() { s.meter.Write.Note(began, c.bytes(), err) }()
	r, err := newRecord(c)
	if err != nil {
		return Info{}, err
	}
	if err := s.enter(); err != nil {
		return Info{}, err
	}
	defer s.calls.Done()
	if r.undo, err = s.undoFor(r, c.Undo); err != nil {
		return Info{}, err
	}
	info, err = s.apply(r)
	if errors.Is(err, ErrNoSpace) {
		if err = s.dropBallast(); err == nil {
			info, err = s.apply(r)
		}
	}
	return info, err
}

func (c Change) bytes() (n int) {
	for _, e := range c.Extents {
		n += len(e.Data)
	}
	return n
}

func (s *Store) apply(r *record) (Info, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.heldKeys[r.id.key] > 0 {
		s.changed.Wait()
	}
	for _, r := range r.withUndo() {
		defer s.unprepare(r)
		if err := s.prepare(r); err != nil {
			return Info{}, err
		}
	}
	if err := s.afford(r); err != nil {
		return Info{}, err
	}
	var err error
	if r.undo != nil {
		s.place(r.undo)
	}
	if s.place(r) {
		err = s.unlocked(func() error { return s.judge(s.writePlaced(r.pieces)) })
	}
	if err == nil {
		err = s.commit(r)
	}
	if err != nil {
		for _, r := range r.withUndo() {
			s.unplace(r)
		}
		return Info{}, err
	}
	return s.table.object(r.id.key).info(), nil
}

// Remove deletes objects durably, and leaves no tombstones. It works on a full
// disk. After an error, any of the objects may be gone.
func (s *Store) Remove(keys ...Key) error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.calls.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	for some := range slices.Chunk(keys, keysPerRemoval) {
		r := &record{removed: some}
		if err := s.prepare(r); err != nil {
			return err
		}
		if err := s.commit(r); err != nil {
			return err
		}
	}
	return nil
}

// prepare reads the maps that a record needs. The caller holds s.mu, and calls
// unprepare.
func (s *Store) prepare(r *record) (err error) {
	if slices.ContainsFunc(r.pieces, func(p piece) bool { return p.moved }) {
		if r.source, err = s.pinMap(layerKey{r.id.key, r.saves}); err != nil {
			return err
		}
	}
	if len(r.pieces) > 0 || r.isUndo {
		r.target, err = s.pinMap(r.id)
		return err
	}
	for _, key := range r.removed {
		for _, l := range s.table.object(key).allLayers() {
			m, err := s.pinMap(layerKey{key, l.id})
			if err != nil {
				return err
			}
			for _, cell := range m.cells {
				if cell != 0 {
					r.doomed = append(r.doomed, cell)
				}
			}
			s.cache.unpin(m)
		}
	}
	return nil
}

func (s *Store) unprepare(r *record) {
	s.cache.unpin(r.target)
	s.cache.unpin(r.source)
	r.target, r.source = nil, nil
}

// place gives each piece of data its cell, and reports whether any is to be
// written straight there. A whole span goes to an unused cell, unless the disk
// is full and the span has one: by way of the journal it needs no space. That
// is also the way of a binding change once the file system is full.
func (s *Store) place(r *record) (anyPlaced bool) {
	if r.target == nil {
		return false
	}
	cells, full, whole := r.target.cells, s.full(), uint32(0)
	mustFit := r.binding && s.space.tight
	if r.isUndo {
		clear(cells[:])
	}
	for i := range r.pieces {
		p := &r.pieces[i]
		if p.count == blocksPerCell && r.saved() {
			cells[p.span()] = 0 // The undo takes it.
		}
		p.placed = p.kind == Data && p.count == blocksPerCell && (!full || cells[p.span()] == 0 && !mustFit)
		if p.placed {
			whole++
		} else if p.kind == Data {
			if cells[p.span()] == 0 {
				cells[p.span()] = s.cells.takeHole()
			}
			p.cell = cells[p.span()]
		}
	}
	var unused run
	for i := range r.pieces {
		if p := &r.pieces[i]; p.placed {
			if unused.count == 0 {
				unused = s.cells.take(whole)
			}
			p.cell, anyPlaced = unused.first, true
			unused, whole = run{unused.first + 1, unused.count - 1}, whole-1
		}
	}
	return anyPlaced
}

// unplace returns the cells that place took.
func (s *Store) unplace(r *record) {
	for _, p := range r.pieces {
		if p.kind == Data && p.cell != r.target.cells[p.span()] {
			s.cells.stale.set(p.cell)
		}
	}
}

// writePlaced makes the placed pieces durable in their cells, with one write
// for each run that is unbroken both in memory and in the file.
func (s *Store) writePlaced(pieces []piece) error {
	for i := 0; i < len(pieces); i++ {
		p := pieces[i]
		if !p.placed {
			continue
		}
		for ; i+1 < len(pieces) && pieces[i+1].continues(p); i++ {
			p.data = p.data[:len(p.data)+cellSize]
		}
		if err := s.writeCells(p.data, p.cell); err != nil {
			return err
		}
	}
	return s.data.sync()
}

func (p *piece) continues(run piece) bool {
	n := len(run.data)
	return p.placed && p.cell == run.cell+uint32(n/cellSize) &&
		cap(run.data) >= n+cellSize && &run.data[:n+1][n] == &p.data[0]
}

func (s *Store) writeCells(data []byte, first uint32) error {
	if !buffer.Aligned(data) {
		aligned := buffer.Get(len(data))
		defer aligned.Release()
		data = append(aligned.Bytes[:0], data...)
	}
	return s.data.write(data, homeOf(first, 0), direct)
}
