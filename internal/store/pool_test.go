package store

import (
	"testing"
	"time"
)

func TestF23CellNumbersDoNotWrap(t *testing.T) {
	var p pool
	p.reset(new(bitset))
	p.end = 1<<32 - 100
	for last := uint32(0); p.available() > 0; {
		r := p.take(cellsPerObject)
		if r.count == 0 || r.first <= last || r.first+r.count < r.first {
			t.Fatalf("after cell %d comes the run %+v", last, r)
		}
		last = r.first + r.count - 1
	}
	if cell := p.takeHole(); cell != 0 {
		t.Fatalf("an empty pool gave out cell %d", cell)
	}
}

func TestF23ADiskWithoutCellsIsFull(t *testing.T) {
	const limit = 96
	story(t, Config{Size: 100 * mib}, func(t *testing.T, r *rig) {
		r.mu.Lock()
		r.cells.limit = limit
		r.mu.Unlock()
		r.write(0, r.data(0, blocksPerCell))

		// Each block takes a cell of its own. Writes in flight still fit once it is full.
		objects := 1
		for ; !r.Usage().Full && objects < limit; objects++ {
			r.write(objects, r.data(0, 1))
		}
		r.wantFull(true)
		spare := r.fill(1)
		if spare == 0 || objects+spare != limit-1 {
			t.Fatalf("it took %d objects, and %d more once it was full", objects, spare)
		}
		must(t, r.Ping())

		// What needs no cell goes on, and what must be taken gets the disk ejected.
		r.write(0, r.data(0, blocksPerCell))
		r.write(1, r.data(1, 1))
		binding := r.change(0, 1, r.data(0, blocksPerCell))
		binding.Undo, binding.Binding = SaveUndo, true
		wantError(t, r.try(binding), ErrNoSpace)
		wantError(t, r.Ping(), ErrNoSpace)
		// This ends between two checkpoints. Cells that are freed during one wait for its end.
		time.Sleep(2*tick + tick/2)
		must(t, r.Ping())

		// Freed cells serve any write, before they are punched and however they lie.
		for object := 2; object < 40; object += 2 {
			r.remove(keyOf(object))
		}
		r.wantFull(false)
		r.write(2, r.data(0, 1))
		r.write(4, r.data(0, 8*blocksPerCell))
		r.check()
		r.powerCycle()
		r.check()
	})
}
