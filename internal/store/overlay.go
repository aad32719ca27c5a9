package store

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// Blocks go home in slices of the journal, each with its own sync, so that
	// a commit never queues behind many of them at the device.
	writeBackSlice = 1 << 20
	trimsPerSlice  = 32 // Cells.
	// maxTrimmed bounds the cells whose punches may give way to writes.
	maxTrimmed = 1 << 16
)

// overlay is how the cells differ from what the maps say that they hold. The
// journal's size bounds it.
type overlay struct {
	positions map[int64]int64   // By home, where in the journal a block is.
	queue     []homeward        // By position, with those that have been superseded.
	trimmed   map[uint32]uint16 // By cell, the blocks that are to be punched.
}

type homeward struct{ home, position int64 }

func newOverlay() overlay {
	return overlay{positions: map[int64]int64{}, trimmed: map[uint32]uint16{}}
}

func cellAndBit(home int64) (uint32, uint16) {
	return uint32(home / cellSize), 1 << (home % cellSize / ids.BlockSize)
}

func (o *overlay) put(home, position int64) {
	o.positions[home] = position
	o.queue = append(o.queue, homeward{home, position})
	o.untrim(cellAndBit(home))
}

func (o *overlay) trim(home int64) {
	delete(o.positions, home)
	cell, bit := cellAndBit(home)
	o.trimmed[cell] |= bit
}

func (o *overlay) untrim(cell uint32, blocks uint16) {
	if rest := o.trimmed[cell] &^ blocks; rest != 0 {
		o.trimmed[cell] = rest
	} else {
		delete(o.trimmed, cell)
	}
}

func (o *overlay) forget(cell uint32) {
	delete(o.trimmed, cell)
	for i := 0; i < blocksPerCell && len(o.positions) > 0; i++ {
		delete(o.positions, homeOf(cell, i))
	}
}

func (o *overlay) current(h homeward) bool { return o.positions[h.home] == h.position }

// writeBack takes home the blocks that the journal holds before a position. A
// superseded block need not go: the record that replaced it is durable.
func (s *Store) writeBack(before int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := &s.overlay
	for len(o.queue) > 0 && o.queue[0].position < before {
		var blocks []homeward
		n, end := 0, min(before, o.queue[0].position+writeBackSlice)
		for ; n < len(o.queue) && o.queue[n].position < end; n++ {
			if o.current(o.queue[n]) {
				blocks = append(blocks, o.queue[n])
			}
		}
		if len(blocks) > 0 {
			if err := s.touchCells(func() error { return s.carryHome(blocks) }); err != nil {
				return err
			}
		}
		for _, h := range blocks {
			if o.current(h) {
				delete(o.positions, h.home)
			}
		}
		o.queue = o.queue[n:]
	}
	return nil
}

// touchCells changes live cells durably, without s.mu, which the caller holds.
func (s *Store) touchCells(change func() error) error {
	s.cells.holding = true
	defer s.cells.stopHolding()
	return s.unlocked(func() error {
		if err := change(); err != nil {
			return err
		}
		return s.data.sync()
	})
}

// carryHome copies blocks through the page cache, so that the kernel sends them
// to the device together. A write never leaves its cell: the kernel may cache
// it as one unit, which a direct write to the next cell could not evict.
func (s *Store) carryHome(blocks []homeward) error {
	from, to := blocks[0].position, blocks[len(blocks)-1].position+ids.BlockSize
	slice, merged := buffer.Get(int(to-from)), buffer.Get(cellSize)
	defer slice.Release()
	defer merged.Release()
	// A block that cannot be read will fail its sum at home.
	if _, err := s.journal.salvage(slice.Bytes, from); err != nil {
		return err
	}
	slices.SortFunc(blocks, func(a, b homeward) int { return cmp.Compare(a.home, b.home) })
	p := merged.Bytes[:0]
	for i, h := range blocks {
		p = append(p, slice.Bytes[h.position-from:][:ids.BlockSize]...)
		end := h.home + ids.BlockSize
		if i+1 < len(blocks) && blocks[i+1].home == end && end%cellSize != 0 {
			continue
		}
		if err := s.data.write(p, end-int64(len(p)), buffered); err != nil {
			return err
		}
		p = p[:0]
	}
	return nil
}

// punchTrimmed gives back the space of the trimmed blocks in live cells. If
// writes wait for this checkpoint, it leaves the rest to the next one.
func (s *Store) punchTrimmed() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for cells := range slices.Chunk(slices.Sorted(maps.Keys(s.overlay.trimmed)), trimsPerSlice) {
		if s.ring.waiting > 0 && !s.space.tight && len(s.overlay.trimmed) < maxTrimmed {
			break
		}
		var masks [trimsPerSlice]uint16
		for i, cell := range cells {
			masks[i] = s.overlay.trimmed[cell]
		}
		err := s.touchCells(func() (err error) {
			for i := 0; i < len(cells) && err == nil; i++ {
				err = s.punchBlocks(cells[i], Blocks{uint64(masks[i])})
			}
			return err
		})
		if err != nil {
			return err
		}
		for i, cell := range cells {
			s.overlay.untrim(cell, masks[i])
		}
	}
	return nil
}

func (s *Store) punchBlocks(cell uint32, blocks Blocks) error {
	for block, count := range blocks.Runs() {
		if err := s.data.punch(homeOf(cell, block), int64(count)*ids.BlockSize); err != nil {
			return err
		}
	}
	return nil
}
