package store

import (
	"errors"
	"fmt"
	"io"
	"math/bits"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	slotSize    = 3 * ids.BlockSize
	mapOverhead = frameHeader + keySize + 8 + 8
	mapPerSpan  = 4 + 8*blocksPerCell
)

// layerKey names one layer of one object.
type layerKey struct {
	key   Key
	layer ids.Layer
}

// outline is what stays in memory of a block map. A span is 64 KiB of an
// object: as much as one cell holds.
type outline struct {
	digest uint64
	spans  uint64 // A bit for each span that has a block which is not absent.
	blocks uint16 // How many are Data.
}

// spansOf returns a bit for each span that a run of blocks touches.
func spansOf(block, count int) uint64 {
	first, end := block/blocksPerCell, (block+count+blocksPerCell-1)/blocksPerCell
	return (1<<(end-first) - 1) << first
}

// bytes returns the space that a layer takes, with its map.
func (o outline) bytes() int64 {
	if o.spans == 0 {
		return 0
	}
	return int64(int(o.blocks)*ids.BlockSize + wholeBlocks(mapOverhead+mapPerSpan*bits.OnesCount64(o.spans)))
}

// blockMap says what a layer of an object holds, and where.
type blockMap struct {
	outline
	cells [cellsPerObject]uint32 // By span. 0 if the span has no Data.
	sums  Sums
}

// lostMap stands in for a map that cannot be read.
func lostMap() *blockMap {
	m := &blockMap{}
	for block := range m.sums {
		m.set(block, Sum(Lost))
	}
	return m
}

var lostOutline = lostMap().outline

// set changes a block's sum. A span that may now be empty needs review.
func (m *blockMap) set(block int, sum Sum) {
	old := m.sums[block]
	m.sums[block] = sum
	m.digest ^= digestTerm(block, old) ^ digestTerm(block, sum)
	m.spans |= 1 << (block / blocksPerCell)
	if old.Kind() == Data {
		m.blocks--
	}
	if sum.Kind() == Data {
		m.blocks++
	}
}

func (m *blockMap) sumsOf(span int) []Sum { return m.sums[span*blocksPerCell:][:blocksPerCell] }

// review notes what a span no longer holds, and returns its cell if that has
// become unused.
func (m *blockMap) review(span int) (unused uint32) {
	greatest := slices.Max(m.sumsOf(span)).Kind()
	if greatest == Absent {
		m.spans &^= 1 << span
	}
	if greatest != Data {
		unused, m.cells[span] = m.cells[span], 0
	}
	return unused
}

// mapFile holds block maps, one to a slot.
type mapFile struct {
	buffered, direct disk.File
	salt             uint64
}

// opener opens a file that its owner will close.
type opener func(path string, mode disk.Mode) (disk.File, error)

func openMapFile(open opener, path string, salt uint64) (f *mapFile, err error) {
	f = &mapFile{salt: salt}
	if f.buffered, err = open(path, 0); err == nil {
		f.direct, err = open(path, disk.Direct)
	}
	return f, err
}

// write stores a map without its empty spans, so that a sparse one takes 4 KiB.
func (f *mapFile) write(slot uint32, id layerKey, m *blockMap) error {
	buf := buffer.Get(slotSize)
	defer buf.Release()
	p := appendKey(newFrame(buf.Bytes), id.key)
	p = le.AppendUint64(p, uint64(id.layer))
	p = le.AppendUint64(p, m.spans)
	for span, cell := range m.cells {
		if m.spans>>span&1 != 0 {
			p = appendSums(le.AppendUint32(p, cell), m.sumsOf(span))
		}
	}
	_, err := f.buffered.WriteAt(padded(finishFrame(p, f.salt)), int64(slot)*slotSize)
	return err
}

// read returns the map of a layer. The layer's outline exposes an older map
// that a lost write has left in the slot.
func (f *mapFile) read(key Key, l layer, how access) (*blockMap, error) {
	buf := buffer.Get(slotSize)
	defer buf.Release()
	file := f.buffered
	if how == direct {
		file = f.direct
	}
	n, err := file.ReadAt(buf.Bytes, int64(l.slot)*slotSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	d, ok := openFrame(buf.Bytes[:n], f.salt)
	if !ok {
		return nil, fmt.Errorf("slot %d fails its checksum", l.slot)
	}
	id := layerKey{d.key(), ids.Layer(d.u64())}
	m := decodeSpans(&d)
	if id != (layerKey{key, l.id}) || m.outline != l.outline() {
		return nil, fmt.Errorf("slot %d holds another map", l.slot)
	}
	return m, nil
}

func decodeSpans(d *decoder) *blockMap {
	m := &blockMap{}
	for spans := d.u64(); spans != 0; spans &= spans - 1 {
		span := bits.TrailingZeros64(spans)
		m.cells[span] = d.u32()
		for i := range blocksPerCell {
			m.set(span*blocksPerCell+i, Sum(d.u64()))
		}
	}
	return m
}
