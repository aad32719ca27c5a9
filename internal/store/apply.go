package store

import (
	"errors"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/meter"
)

// keysPerRemoval keeps a removal's record to one block of the journal.
const keysPerRemoval = 200

// Outcome is what an object has become by a change, or why it has not.
type Outcome struct {
	Info
	Err error
}

// Apply makes a change, atomically and durably, and returns what the object has
// become. It sets the version whatever that was. A layer whose blocks are all
// absent is dropped, and an object without layers is a tombstone. After
// ErrNoSpace or ErrInvalid nothing has changed.
func (s *Store) Apply(c Change) (Info, error) {
	outcome := s.ApplyAll([]Change{c})[0]
	return outcome.Info, outcome.Err
}

// ApplyAll is Apply for changes to different objects. Each succeeds or fails by
// itself, but they share a write to the journal where they can.
func (s *Store) ApplyAll(changes []Change) []Outcome {
	began, outcomes := meter.Now(), make([]Outcome, len(changes))
	defer func() {
		for i, c := range changes {
			s.meter.Write.Note(began, c.Bytes(), outcomes[i].Err)
		}
	}()
	if err := s.enter(); err != nil {
		return slices.Repeat([]Outcome{{Err: err}}, len(changes))
	}
	defer s.calls.Done()
	records := s.recordsFor(changes, outcomes)
	s.apply(records, outcomes)
	for i, r := range records {
		if r != nil && errors.Is(outcomes[i].Err, ErrNoSpace) && !errors.Is(outcomes[i].Err, errNoCells) {
			if outcomes[i].Err = s.dropBallast(); outcomes[i].Err == nil {
				s.apply(records[i:i+1], outcomes[i:i+1])
			}
		}
	}
	return outcomes
}

// recordsFor returns the record of each change, or nil and an error in its outcome.
// What they need from the device is read side by side.
func (s *Store) recordsFor(changes []Change, outcomes []Outcome) []*record {
	records := make([]*record, len(changes))
	var reading sync.WaitGroup
	for i, c := range changes {
		r, err := newRecord(c)
		switch {
		case err != nil:
			outcomes[i].Err = err
		case len(changes) > 1 && (c.Undo == SaveUndo || s.cold(r.id)):
			reading.Go(func() {
				s.warm(r.id)
				records[i], outcomes[i].Err = s.addUndo(r, c.Undo)
			})
		default:
			records[i], outcomes[i].Err = s.addUndo(r, c.Undo)
		}
	}
	reading.Wait()
	return records
}

// apply carries out those records that are not nil.
func (s *Store) apply(records []*record, outcomes []Outcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, r := range records {
		if r != nil {
			outcomes[i].Err = s.stage(r)
		}
	}
	for i, r := range records {
		if r == nil {
			continue
		}
		if outcomes[i].Err == nil {
			outcomes[i].Err = s.awaitCommit(r)
		}
		if outcomes[i].Err == nil {
			outcomes[i].Info = s.table.object(r.id.key).info()
		}
		s.unprepare(r)
		if r.undo != nil {
			s.unprepare(r.undo)
		}
	}
}

// stage does all that must come before a record is written, and queues it.
func (s *Store) stage(r *record) (err error) {
	for s.heldKeys[r.id.key] > 0 {
		s.changed.Wait()
	}
	for _, r := range r.withUndo() {
		if err := s.prepare(r); err != nil {
			return err
		}
	}
	if err := s.afford(r); err != nil {
		return err
	}
	if err := s.affordCells(r); err != nil {
		return err
	}
	if r.undo != nil {
		s.place(r.undo)
	}
	if s.place(r) {
		err = s.unlocked(func() error { return s.judge(s.writePlaced(r.pieces)) })
	}
	if err == nil {
		err = s.enqueue(r)
	}
	if err != nil {
		for _, r := range r.withUndo() {
			s.unplace(r)
		}
	}
	return err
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
		if err := s.enqueue(r); err != nil {
			return err
		}
		if err := s.awaitCommit(r); err != nil {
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
