package store

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/invariant"
)

// mapsPerSlice is how many maps share a sync, for the reason of writeBackSlice.
const mapsPerSlice = 256

// cut is the state at one position of the journal, as far as the index lacks it.
type cut struct {
	position int64
	entries  []byte
	maps     []savedMap
	marks    map[ids.Volume]ids.Version
	retired  []uint32 // Slots that only the previous checkpoint needs.
}

type savedMap struct {
	entry    *cachedMap
	contents *blockMap
	slot     uint32
}

// Checkpoint saves now what the store would save within seconds: the marks
// become durable, the journal empties, and freed space goes back.
func (s *Store) Checkpoint() error {
	if err := s.enter(); err != nil {
		return err
	}
	defer s.calls.Done()
	return s.tidy(true)
}

// clean reports whether a checkpoint would save nothing. The caller holds s.mu.
func (s *Store) clean() bool {
	return s.ring.head == s.ring.tail && len(s.table.dirty) == 0 && len(s.table.dirtyMarks) == 0 &&
		len(s.overlay.trimmed) == 0
}

// checkpoint saves the present state while changes go on. The caller holds
// s.chores.
func (s *Store) checkpoint() error {
	if s.unsaved != nil {
		if err := s.save(s.unsaved); err != nil {
			return err
		}
	}
	if s.unsaved = s.cut(); s.unsaved == nil {
		return nil
	}
	return s.save(s.unsaved)
}

// cut returns what there is to save, or nil.
func (s *Store) cut() *cut {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.clean() {
		return nil
	}
	s.cuts++
	c := &cut{position: s.ring.head, retired: s.slots.retired, marks: map[ids.Volume]ids.Version{}}
	for id, e := range s.cache.dirty {
		slot := s.slots.take(1).first
		s.table.layer(id).slot, e.shared = slot, true
		c.maps = append(c.maps, savedMap{e, e.blockMap, slot})
	}
	clear(s.cache.dirty) // Their pins pass to the cut.
	s.cache.saving, s.slots.retired = len(c.maps), nil
	for volume := range s.table.dirtyMarks {
		c.marks[volume] = s.table.marks[volume].latest
	}
	c.entries = s.changedEntries()
	if invariant.Enabled {
		s.checkCut(c)
	}
	return c
}

// save makes a cut durable. If it runs out of space it can be called again.
func (s *Store) save(c *cut) error {
	if err := s.punchTrimmed(); err != nil {
		return err
	}
	if err := s.writeBack(c.position); err != nil {
		return err
	}
	if err := s.saveMaps(c.maps); err != nil {
		return err
	}
	if err := s.index.append(c.position, c.entries); err != nil {
		return err
	}
	if err := s.journal.seal(s.index.last.number); err != nil {
		return fmt.Errorf("%w: %w", errLostWrites, err)
	}
	s.unsaved = nil
	s.release(c)
	return nil
}

func (s *Store) saveMaps(maps []savedMap) error {
	slices.SortFunc(maps, func(a, b savedMap) int { return cmp.Compare(a.slot, b.slot) })
	for some := range slices.Chunk(maps, mapsPerSlice) {
		for _, m := range some {
			if err := s.maps.write(m.slot, m.entry.id, m.contents); err != nil {
				return err
			}
		}
		if err := s.maps.buffered.Sync(); err != nil {
			return err
		}
	}
	return nil
}

// release lets go of all that only the previous checkpoint needed.
func (s *Store) release(c *cut) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ring.tail, s.stalled, s.refusal = c.position, false, nil
	for _, slot := range c.retired {
		s.slots.stale.set(slot)
	}
	for _, m := range c.maps {
		m.entry.shared = false
		s.cache.unpin(m.entry)
	}
	s.cache.saving = 0
	for volume, saved := range c.marks {
		// The mark may have been forgotten meanwhile.
		if m, ok := s.table.marks[volume]; ok && !saved.After(m.latest) {
			s.table.marks[volume] = mark{m.latest, saved}
		}
	}
	s.table.dropTombstones()
	s.changed.Broadcast()
}
