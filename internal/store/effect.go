package store

import (
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/invariant"
)

// takeEffect applies a durable batch of prepared records to the state in
// memory. Commits and replay share it, so they cannot disagree.
func (s *Store) takeEffect(b batch) {
	dataAt := b.dataAt
	for _, r := range b.records {
		if len(r.removed) > 0 {
			s.removeObjects(r)
			continue
		}
		o := s.table.setVersion(r.id.key, r.version)
		s.table.dirty[o.key] = struct{}{}
		if r.target != nil {
			dataAt = s.changeLayer(o, r, dataAt)
		}
		if invariant.Enabled {
			s.checkChange(o, r)
		}
	}
	s.ring.head = b.next
}

// changeLayer applies a record whose data is at a position of the journal, and
// returns where that data ends.
func (s *Store) changeLayer(o *object, r *record, dataAt int64) int64 {
	s.cache.modify(r.target)
	m := r.target.blockMap
	if r.isUndo {
		s.clearMap(m)
	}
	for i := range r.pieces {
		if p := &r.pieces[i]; p.moved {
			s.moveSpan(r.source, m, p.span())
		} else {
			dataAt = s.changeBlocks(m, p, dataAt)
		}
	}
	for _, p := range r.pieces {
		s.freeCell(m.review(p.span()))
	}
	// The map will be saved to another slot.
	if l := s.table.layer(r.id); l != nil {
		s.slots.retire(l.slot)
	}
	s.table.setLayer(o, r.id.layer, m.outline, 0)
	if m.spans == 0 {
		s.cache.drop(r.id)
	}
	return dataAt
}

func (s *Store) changeBlocks(m *blockMap, p *piece, dataAt int64) int64 {
	if p.kind == Data && p.cell != m.cells[p.span()] {
		s.replaceCell(m, p)
	}
	for i := range p.count {
		block, sum := p.block+i, Sum(p.kind)
		home := homeOf(m.cells[p.span()], block)
		switch {
		case p.placed:
			sum = p.sums[i]
		case p.kind == Data:
			sum = p.sums[i]
			s.overlay.put(home, dataAt)
			dataAt += ids.BlockSize
		case m.sums[block].Kind() == Data:
			s.overlay.trim(home)
		}
		m.set(block, sum)
	}
	return dataAt
}

// replaceCell moves a span to the cell of a piece.
func (s *Store) replaceCell(m *blockMap, p *piece) {
	span := p.span()
	// A piece moves part of a span away from its data only if the map was
	// unreadable when the record was made, and is readable in replay.
	for i, sum := range m.sumsOf(span) {
		if !p.placed && sum.Kind() == Data {
			m.set(span*blocksPerCell+i, Sum(Lost))
		}
	}
	s.freeCell(m.cells[span])
	s.cells.claim(p.cell)
	m.cells[span] = p.cell
}

// freeCell makes a cell reusable at once. The record that frees it is durable,
// so no replay will end in a state that needs it.
func (s *Store) freeCell(cell uint32) {
	if cell != 0 {
		s.overlay.forget(cell)
		s.cells.free(cell)
	}
}

func (s *Store) removeObjects(r *record) {
	for _, cell := range r.doomed {
		s.freeCell(cell)
	}
	for _, key := range r.removed {
		o := s.table.object(key)
		if o == nil {
			continue
		}
		for _, l := range o.layers {
			s.slots.retire(l.slot)
			s.cache.drop(layerKey{key, l.id})
		}
		s.table.remove(o)
		s.table.dirty[key] = struct{}{}
	}
}
