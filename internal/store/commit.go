package store

import (
	"fmt"
	"slices"
)

// ringReserve is the part of the ring that only trims and removals may fill, so
// that they go on when checkpoints have stopped for want of space.
const ringReserve = 1 << 20

// ring tracks the journal's room, and the records that wait to be written.
type ring struct {
	size       int64
	tail, head int64 // The positions of the last checkpoint and the next batch.
	promised   int64 // The room of the records in the queue or being written.
	queue      []*record
	writing    bool
	waiting    int // Records that have no room yet.
}

// room returns the most of the ring that a record can take.
func (r *record) room() int64 {
	encoded, data := r.size()
	room := int64(wholeBlocks(batchOverhead+encoded) + data)
	if r.undo != nil {
		room += r.undo.room()
	}
	return room
}

func (r *record) hasData() bool {
	for _, p := range r.pieces {
		if p.kind == Data {
			return true
		}
	}
	return false
}

func (g *ring) hasRoomFor(r *record) bool {
	limit := g.size
	if r.hasData() {
		limit -= ringReserve
	}
	return g.head-g.tail+g.promised+r.room() <= limit
}

// enqueue puts a prepared record in line for the journal. The caller holds s.mu,
// and goes on to awaitCommit.
func (s *Store) enqueue(r *record) error {
	if err := s.awaitRoom(r); err != nil {
		return err
	}
	s.ring.promised += r.room()
	s.ring.queue = append(s.ring.queue, r)
	return nil
}

// awaitCommit returns when a queued record is durable and has taken effect. Whoever
// finds the journal idle writes the next batch for all who wait, so a lone write is
// handed to no other goroutine.
func (s *Store) awaitCommit(r *record) error {
	for !r.done {
		if s.ring.writing {
			s.changed.Wait()
		} else {
			s.writeBatch()
		}
	}
	return r.err
}

// awaitRoom waits for checkpoints until the ring and the cache can take r.
func (s *Store) awaitRoom(r *record) error {
	setbacks := s.setbacks
	for s.err == nil && (!s.ring.hasRoomFor(r) || !s.cache.hasRoomFor(r.target)) {
		if s.setbacks != setbacks {
			err := fmt.Errorf("%w: the file system of %s has no room for what the journal holds", ErrNoSpace, s.config.Dir)
			if r.binding && s.stalled {
				s.refusal = err
			}
			return err
		}
		if len(s.ring.queue) > 0 && !s.ring.writing {
			s.writeBatch() // The caller's own records may have the room, where no checkpoint frees it.
			continue
		}
		s.ring.waiting++
		s.wakeKeeper()
		s.changed.Wait()
		s.ring.waiting--
	}
	return s.err
}

func (s *Store) writeBatch() {
	g := &s.ring
	n, room := 0, int64(0)
	for ; n < len(g.queue) && room+g.queue[n].room() <= maxBatch; n++ {
		room += g.queue[n].room()
	}
	records := make([]*record, 0, n)
	for _, r := range g.queue[:n] {
		records = append(records, r.withUndo()...)
	}
	b := newBatch(g.head, records)
	if s.err == nil {
		g.writing = true
		if err := s.unlocked(func() error { return s.journal.write(b) }); err != nil {
			_ = s.fail(err) // The records return it.
		}
		g.writing = false
	}
	if s.err == nil {
		s.takeEffect(b)
	}
	for _, r := range b.records {
		r.done, r.err = true, s.err
	}
	g.queue = slices.Delete(g.queue, 0, n)
	g.promised -= room
	s.changed.Broadcast()
	if s.pressed() {
		s.wakeKeeper()
	}
}
