package store

import (
	"github.com/kelpie/kelpie/internal/ids"
)

// The first byte of a record.
const (
	changeRecord  = 1
	removalRecord = 2
	undoRecord    = 3
)

const (
	changeOverhead = 1 + keySize + versionSize + 8 + 2
	pieceOverhead  = 2 + 1 + 1 + 4
	// These stand for the kind in a piece that is placed, or moved.
	placedKind = 5
	movedKind  = 6
)

// record is a change or a removal as the journal holds it.
type record struct {
	id      layerKey
	version ids.Version
	pieces  []piece
	binding bool
	removed []Key // If there are any, the fields above are unused.
	// An undo replaces the UndoLayer with blocks from the layer that it saves.
	isUndo bool
	saves  ids.Layer
	undo   *record // Goes before this one, in the same batch.

	// What prepare finds, so that the record can take effect without I/O.
	target, source *cachedMap // The source is that of moved pieces.
	doomed         []uint32   // The cells of the removed objects.

	done bool
	err  error
}

// piece is the part of an extent that lies in one span.
type piece struct {
	block, count int
	kind         Kind
	placed       bool   // The data is already in its cell, and not in the journal.
	moved        bool   // The span is taken from the layer that an undo saves.
	cell         uint32 // For Data.
	sums         []Sum  // For Data.
	data         []byte // For Data, except in replay.
}

func (p *piece) span() int        { return p.block / blocksPerCell }
func (p *piece) journalled() bool { return p.kind == Data && !p.placed }

// newRecord cuts a change into pieces, and sums its data.
func newRecord(c Change) (*record, error) {
	blocks, pieces, err := c.check()
	if err != nil {
		return nil, err
	}
	r := &record{id: layerKey{c.Key, c.Layer}, version: c.Version, binding: c.Binding, pieces: make([]piece, 0, pieces)}
	sums := make([]Sum, blocks)
	for _, e := range c.Extents {
		for block, end := e.Block, e.Block+e.Count; block < end; {
			p := piece{block: block, count: min(end-block, blocksPerCell-block%blocksPerCell), kind: e.Kind}
			if e.Kind == Data {
				p.data = e.Data[(block-e.Block)*ids.BlockSize:][:p.count*ids.BlockSize]
				p.sums, sums = sums[:p.count], sums[p.count:]
				for i := range p.sums {
					p.sums[i] = SumOf(c.Key, block+i, blockOf(p.data, i))
				}
			}
			r.pieces = append(r.pieces, p)
			block += p.count
		}
	}
	return r, nil
}

func blockOf(p []byte, i int) []byte { return p[i*ids.BlockSize:][:ids.BlockSize] }

// size returns the bytes of the record, and of the data that follows it.
func (r *record) size() (encoded, data int) {
	if len(r.removed) > 0 {
		return 1 + 2 + keySize*len(r.removed), 0
	}
	encoded = changeOverhead
	for _, p := range r.pieces {
		encoded += pieceOverhead + 8*len(p.sums)
		if p.journalled() {
			data += p.count * ids.BlockSize
		}
	}
	return encoded, data
}

func (r *record) append(b []byte) []byte {
	if len(r.removed) > 0 {
		b = le.AppendUint16(append(b, removalRecord), uint16(len(r.removed)))
		for _, key := range r.removed {
			b = appendKey(b, key)
		}
		return b
	}
	what, layer := byte(changeRecord), r.id.layer
	if r.isUndo {
		what, layer = undoRecord, r.saves
	}
	b = appendVersion(appendKey(append(b, what), r.id.key), r.version)
	b = le.AppendUint64(b, uint64(layer))
	b = le.AppendUint16(b, uint16(len(r.pieces)))
	for _, p := range r.pieces {
		kind := byte(p.kind)
		if p.placed {
			kind = placedKind
		} else if p.moved {
			kind = movedKind
		}
		b = append(le.AppendUint16(b, uint16(p.block)), byte(p.count), kind)
		b = appendSums(le.AppendUint32(b, p.cell), p.sums)
	}
	return b
}

func (d *decoder) record() *record {
	r := &record{}
	what := d.u8()
	if what == removalRecord {
		for range d.u16() {
			r.removed = append(r.removed, d.key())
		}
		return r
	}
	r.id.key, r.version, r.id.layer = d.key(), d.version(), ids.Layer(d.u64())
	if what == undoRecord {
		r.isUndo, r.saves, r.id.layer = true, r.id.layer, UndoLayer
	}
	for range d.u16() {
		p := piece{block: int(d.u16()), count: int(d.u8()), kind: Kind(d.u8()), cell: d.u32()}
		switch p.kind {
		case placedKind:
			p.kind, p.placed = Data, true
		case movedKind:
			p.kind, p.moved = Absent, true
		}
		if p.kind == Data {
			p.sums = make([]Sum, p.count)
			d.sums(p.sums)
		}
		r.pieces = append(r.pieces, p)
	}
	return r
}

// withUndo returns the records that go into the journal for r.
func (r *record) withUndo() []*record {
	if r.undo == nil {
		return []*record{r}
	}
	return []*record{r.undo, r}
}

// saved reports whether an undo keeps what r replaces.
func (r *record) saved() bool { return r.undo != nil && len(r.undo.pieces) > 0 }
