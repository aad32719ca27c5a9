package store

import (
	"errors"
	"time"
)

const (
	tick = 2 * time.Second
	// A disk that is never quiet still saves its marks and punches its trims
	// this often.
	maxUnsavedTicks = 15
	// Replay reads a map for each layer that changed, and must stay quick.
	maxDirtyObjects = 4096
)

// keep runs the checkpoints and the punches, until Close or a failure.
func (s *Store) keep() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var pace pace
	for s.Err() == nil {
		// What goes wrong here fails the store, or is tried again.
		select {
		case <-s.stop:
			return
		case <-s.wake:
			s.mu.Lock()
			pressed := s.pressed()
			s.mu.Unlock()
			if pressed {
				_ = s.relieve()
			}
		case <-ticker.C:
			_ = s.tidy(pace.due(s))
		}
	}
}

// pace decides at which ticks there is a checkpoint.
type pace struct {
	head    int64
	cuts    uint64
	unsaved int // Ticks.
}

func (p *pace) due(s *Store) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.unsaved++; p.cuts != s.cuts || s.clean() {
		p.unsaved = 0
	}
	quiet := p.head == s.ring.head
	p.head, p.cuts = s.ring.head, s.cuts
	return quiet || p.unsaved >= maxUnsavedTicks || s.pressed()
}

func (s *Store) wakeKeeper() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// pressed reports whether a checkpoint must start now, to end before writes
// have to wait for it. The caller holds s.mu.
func (s *Store) pressed() bool {
	return s.ring.waiting > 0 || s.ring.head-s.ring.tail > s.ring.size/2 ||
		len(s.cache.dirty) > s.cache.limit/2 || len(s.table.dirty) > maxDirtyObjects
}

// relieve makes room in the journal and the cache.
func (s *Store) relieve() error {
	s.chores.lock()
	defer s.chores.unlock()
	return s.checkpointSomehow()
}

// tidy returns freed space, after a checkpoint if one is wanted.
func (s *Store) tidy(checkpoint bool) (err error) {
	s.chores.lock()
	defer s.chores.unlock()
	if checkpoint {
		err = s.checkpointSomehow()
	}
	if s.Err() == nil {
		err = errors.Join(err, s.punchStale())
	}
	if s.Err() == nil {
		err = errors.Join(err, s.lookAtSpace())
	}
	return err
}

// checkpointSomehow runs a checkpoint, with all the space that it can find.
func (s *Store) checkpointSomehow() error {
	if err := s.Err(); err != nil {
		return err
	}
	err := s.judge(s.checkpoint())
	if errors.Is(err, ErrNoSpace) {
		if err = s.dropBallast(); err == nil {
			err = s.punchStale()
		}
		if err == nil {
			err = s.judge(s.checkpoint())
		}
	}
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.setbacks++
		s.stalled = true
		s.changed.Broadcast()
		return err
	}
	if s.index.bloated() {
		// Without space, the index can stay as it is for now.
		if err := s.judge(s.index.compact()); !errors.Is(err, ErrNoSpace) {
			return err
		}
	}
	return nil
}

// punchStale returns the space of unused cells and slots to the file system.
func (s *Store) punchStale() error {
	if err := s.punchPool(&s.cells.pool, cellSize, s.data.punch, s.data.sync); err != nil {
		return err
	}
	punchSlots := func(at, n int64) error { return optional(s.maps.buffered.Punch(at, n)) }
	return s.punchPool(&s.slots.pool, slotSize, punchSlots, s.maps.buffered.Sync)
}

// punchPool punches as many units as are stale now, unless a checkpoint or Close
// becomes more urgent. A unit counts as a hole once that is durable.
func (s *Store) punchPool(p *pool, unit int64, punch func(at, n int64) error, sync func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for left := p.stale.count; left > 0 && p.stale.count > 0; {
		runs := p.takeStale()
		err := s.unlocked(func() error {
			for _, r := range runs {
				if err := punch(int64(r.first)*unit, int64(r.count)*unit); err != nil {
					return s.judge(err)
				}
			}
			return s.judge(sync())
		})
		to := &p.holes
		if err != nil {
			to = &p.stale
		}
		for _, r := range runs {
			to.setRun(r)
			left -= int(r.count)
		}
		if err != nil || s.closing || s.pressed() && s.unsaved == nil {
			return err
		}
	}
	return nil
}
