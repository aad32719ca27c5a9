package store

import (
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/ids"
)

// UndoLayer holds what an object's last change replaced, if that asked for it. There,
// a block that was absent is Vacant, and one that was not touched is absent.
const UndoLayer = ^ids.Layer(0)

// Undo says what a change does to the UndoLayer, in the same atomic step.
type Undo uint8

// The choices.
const (
	KeepUndo Undo = iota
	SaveUndo
	DropUndo
)

// addUndo returns r with the record that must go just before it, if any. Whole spans
// hand their cells over to the undo; only the other blocks are copied.
func (s *Store) addUndo(r *record, what Undo) (*record, error) {
	if what == KeepUndo || what == DropUndo && !s.Stat(r.id.key).Undo {
		return r, nil
	}
	u := &record{id: layerKey{r.id.key, UndoLayer}, version: r.version, saves: r.id.layer, isUndo: true}
	saved := r.pieces
	if len(saved) == 0 {
		saved = []piece{{block: ids.BlocksPerObject - 1, count: 1}} // An undo with no block would be none.
	}
	for i := 0; what == SaveUndo && i < len(saved); i++ {
		p := saved[i]
		if p.count == blocksPerCell {
			u.pieces = append(u.pieces, piece{block: p.block, count: p.count, moved: true})
		} else if err := s.saveBlocks(u, p.block, p.count); err != nil {
			return nil, err
		}
	}
	if r.room()+u.room() > maxBatch {
		return nil, fmt.Errorf("%w: the change is too large to be undone", ErrInvalid)
	}
	r.undo = u
	return r, nil
}

// saveBlocks adds to an undo a copy of some blocks of one span.
func (s *Store) saveBlocks(u *record, first, count int) error {
	read := Read{Key: u.id.key, Sees: func(l ids.Layer) bool { return l == u.saves }, Block: first, Into: make([]byte, count*ids.BlockSize)}
	result, err := s.read(read, buffered)
	damage, damaged := errors.AsType[*DamageError](err)
	if err != nil && !damaged {
		return err
	}
	for i := range count {
		p := piece{block: first + i, count: 1, kind: Vacant}
		switch {
		case damaged && damage.Blocks.Has(p.block):
			p.kind = Lost
		case result.Stored.Has(p.block):
			p.kind, p.data = Data, blockOf(read.Into, i)
			p.sums = []Sum{SumOf(u.id.key, p.block, p.data)}
		case result.Present.Has(p.block):
			p.kind = Zero
		}
		u.pieces = append(u.pieces, p)
	}
	return nil
}

// clearMap frees all that a map holds.
func (s *Store) clearMap(m *blockMap) {
	for _, cell := range m.cells {
		s.freeCell(cell)
	}
	*m = blockMap{}
}

// moveSpan hands a span over to the undo. The change that follows fills it again.
func (s *Store) moveSpan(from *cachedMap, undo *blockMap, span int) {
	s.cache.modify(from)
	undo.cells[span], from.cells[span] = from.cells[span], 0
	for i, sum := range from.sumsOf(span) {
		if sum == Sum(Absent) {
			sum = Sum(Vacant)
		}
		undo.set(span*blocksPerCell+i, sum)
		from.set(span*blocksPerCell+i, Sum(Absent))
	}
}
