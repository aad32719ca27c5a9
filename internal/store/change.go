package store

import (
	"fmt"

	"github.com/kelpie/kelpie/internal/ids"
)

// Extent is a run of blocks that all become the same kind.
type Extent struct {
	Block, Count int
	Kind         Kind
	// Data holds Count blocks if the kind is Data, and is otherwise empty. It
	// is faster if aligned, and is not kept.
	Data []byte
}

// Change is an atomic change to one layer of an object.
type Change struct {
	Key     Key
	Version ids.Version
	Layer   ids.Layer
	Extents []Extent // In any order, and not overlapping. There may be none.
	Undo    Undo
	// Binding says that other copies may have taken the change. On a full file
	// system it is then kept in the journal, for as long as that has room.
	Binding bool
}

// Bytes returns how much data the change has.
func (c Change) Bytes() (n int) {
	for _, e := range c.Extents {
		n += len(e.Data)
	}
	return n
}

// check returns how many blocks of data a change has, and how many pieces.
func (c Change) check() (blocks, pieces int, err error) {
	if c.Layer == UndoLayer {
		return 0, 0, fmt.Errorf("%w: the undo layer cannot be written", ErrInvalid)
	}
	var seen Blocks
	for _, e := range c.Extents {
		if e.Block < 0 || e.Count < 1 || e.Count > ids.BlocksPerObject-e.Block {
			return 0, 0, fmt.Errorf("%w: an object has no %d blocks from block %d", ErrInvalid, e.Count, e.Block)
		}
		if e.Kind > Data || e.Kind == Vacant || e.Kind == Data && len(e.Data) != e.Count*ids.BlockSize || e.Kind != Data && len(e.Data) > 0 {
			return 0, 0, fmt.Errorf("%w: %d bytes for %d blocks of kind %d", ErrInvalid, len(e.Data), e.Count, e.Kind)
		}
		for block := e.Block; block < e.Block+e.Count; block++ {
			if seen.Has(block) {
				return 0, 0, fmt.Errorf("%w: extents overlap at block %d", ErrInvalid, block)
			}
			seen.Set(block)
		}
		blocks += len(e.Data) / ids.BlockSize
		pieces += (e.Block+e.Count-1)/blocksPerCell - e.Block/blocksPerCell + 1
	}
	return blocks, pieces, nil
}
