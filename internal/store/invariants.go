package store

import (
	"cmp"
	"slices"

	"github.com/kelpie/kelpie/internal/invariant"
)

// These checks run only in tests. Their callers hold s.mu.

// checkChange checks an object after a record has taken effect.
func (s *Store) checkChange(o *object, r *record) {
	_, tombstone := s.table.tombstones[o]
	invariant.Assert(tombstone == (len(o.layers) == 0), "%v has %d layers, and its being a tombstone is %t", o.key, len(o.layers), tombstone)
	invariant.Assert(s.table.groups[o.key.Group][o.inGroup] == o, "%v is not where its group has it", o.key)
	ascending := slices.IsSortedFunc(o.layers, func(a, b layer) int { return cmp.Compare(a.id, b.id) })
	invariant.Assert(ascending, "the layers of %v are out of order", o.key)
	for _, p := range r.pieces {
		s.checkSpan(o.key, r.target.blockMap, p.span())
	}
}

// checkSpan checks that a span has a cell just if it has data, and that nothing else
// could be given that cell.
func (s *Store) checkSpan(key Key, m *blockMap, span int) {
	greatest, cell := slices.Max(m.sumsOf(span)).Kind(), m.cells[span]
	invariant.Assert((greatest != Absent) == (m.spans>>span&1 == 1), "the outline of %v is wrong about span %d", key, span)
	invariant.Assert((greatest == Data) == (cell != 0), "span %d of %v has kind %d and cell %d", span, key, greatest, cell)
	if cell != 0 {
		replaying := s.cells.limit == 0 // The pool is made afterwards, from the cells in use.
		free := !replaying && (s.cells.stale.has(cell) || s.cells.holes.has(cell))
		invariant.Assert(s.cells.used.has(cell) && !free, "cell %d has data of %v, and counts as free", cell, key)
	}
}

// checkCut checks what a checkpoint is about to save against what it was derived from.
func (s *Store) checkCut(c *cut) {
	invariant.Assert(s.ring.tail <= c.position, "a checkpoint goes back from %d to %d in the journal", s.ring.tail, c.position)
	owners := map[uint32]layerKey{}
	for _, saved := range c.maps {
		var digest uint64
		var blocks uint16
		for block, sum := range saved.contents.sums {
			digest ^= digestTerm(block, sum)
			if sum.Kind() == Data {
				blocks++
			}
		}
		id := saved.entry.id
		invariant.Assert(digest == saved.contents.digest && blocks == saved.contents.blocks, "the outline of %v does not fit its map", id)
		for _, cell := range saved.contents.cells {
			if cell == 0 {
				continue
			}
			other, shared := owners[cell]
			invariant.Assert(!shared, "%v and %v both have cell %d", id, other, cell)
			owners[cell] = id
		}
	}
	var used int64
	for _, group := range s.table.groups {
		for _, o := range group {
			for _, l := range o.layers {
				used += l.outline().bytes()
			}
		}
	}
	invariant.Assert(used == s.table.used, "the layers take %d bytes, and the table counts %d", used, s.table.used)
}
