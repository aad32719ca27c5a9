package store

import "slices"

// A volume with many snapshots has many layers of a few blocks each, and a read looks
// into several. Their block maps would fill the cache with absent blocks, so reads
// keep them in a form that has only the others.
const (
	maxThinBlocks = 128
	thinBlockSize = 16
	thinOverhead  = 128 // A layer's key and slice, and their room in the table.
)

// thinBlock is a block that is not absent.
type thinBlock struct {
	sum   Sum
	cell  uint32
	block uint16
}

// thinMaps holds copies of the maps of thin layers, each in order of block. The
// table drops a copy whenever its layer changes.
type thinMaps struct {
	bytes, limit int
	layers       map[layerKey][]thinBlock
}

// add keeps a copy of a map, if it is thin.
func (t *thinMaps) add(id layerKey, m *blockMap) {
	if m.blocks > maxThinBlocks {
		return
	}
	var room [maxThinBlocks]thinBlock
	blocks := room[:0]
	for span, cell := range m.cells {
		for i := 0; i < blocksPerCell && m.spans>>span&1 != 0; i++ {
			block := span*blocksPerCell + i
			if m.sums[block] == Sum(Absent) {
				continue
			}
			if len(blocks) == maxThinBlocks {
				return
			}
			blocks = append(blocks, thinBlock{m.sums[block], cell, uint16(block)})
		}
	}
	t.drop(id)
	t.layers[id] = slices.Clone(blocks)
	t.bytes += thinSize(blocks)
	// The order is random, which serves a scan better than the oldest would.
	for other := range t.layers {
		if t.bytes <= t.limit {
			break
		}
		t.drop(other)
	}
}

func (t *thinMaps) drop(id layerKey) {
	if blocks, ok := t.layers[id]; ok {
		t.bytes -= thinSize(blocks)
		delete(t.layers, id)
	}
}

func thinSize(blocks []thinBlock) int { return thinOverhead + thinBlockSize*len(blocks) }

// takeThin is takeSources for a thin map.
func (s *Store) takeThin(p *plan, blocks []thinBlock, first int) (taken int) {
	for _, b := range blocks {
		if i := int(b.block) - first; i >= 0 && i < len(p.sources) && p.sources[i].sum == Sum(Absent) {
			s.take(p, &p.sources[i], int(b.block), b.sum, b.cell)
			taken++
		}
	}
	return taken
}
