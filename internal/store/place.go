package store

import "github.com/kelpie/kelpie/internal/buffer"

// place gives each piece of data its cell, and reports whether any is to be
// written straight there. A whole span goes to an unused cell, unless the disk
// is full and the span has one: by way of the journal it needs no space. That
// is also the way of a binding change once the file system is full.
func (s *Store) place(r *record) (anyPlaced bool) {
	if r.target == nil {
		return false
	}
	cells, full, whole := r.target.cells, s.full(), uint32(0)
	mustFit := r.binding && s.space.tight
	if r.isUndo {
		clear(cells[:])
	}
	for i := range r.pieces {
		p := &r.pieces[i]
		if p.count == blocksPerCell && r.saved() {
			cells[p.span()] = 0 // The undo takes it.
		}
		p.placed = p.kind == Data && p.count == blocksPerCell && (!full || cells[p.span()] == 0 && !mustFit)
		if p.placed {
			whole++
		} else if p.kind == Data {
			if cells[p.span()] == 0 {
				cells[p.span()] = s.cells.takeHole()
			}
			p.cell = cells[p.span()]
		}
	}
	var unused run
	for i := range r.pieces {
		if p := &r.pieces[i]; p.placed {
			if unused.count == 0 {
				unused = s.cells.take(whole)
			}
			p.cell, anyPlaced = unused.first, true
			unused, whole = run{unused.first + 1, unused.count - 1}, whole-1
		}
	}
	return anyPlaced
}

// unplace returns the cells that place took.
func (s *Store) unplace(r *record) {
	for _, p := range r.pieces {
		if p.kind == Data && p.cell != r.target.cells[p.span()] {
			s.cells.stale.set(p.cell)
		}
	}
}

// writePlaced makes the placed pieces durable in their cells, with one write
// for each run that is unbroken both in memory and in the file.
func (s *Store) writePlaced(pieces []piece) error {
	for i := 0; i < len(pieces); i++ {
		p := pieces[i]
		if !p.placed {
			continue
		}
		for ; i+1 < len(pieces) && pieces[i+1].continues(p); i++ {
			p.data = p.data[:len(p.data)+cellSize]
		}
		if err := s.writeCells(p.data, p.cell); err != nil {
			return err
		}
	}
	return s.data.sync()
}

func (p *piece) continues(run piece) bool {
	n := len(run.data)
	return p.placed && p.cell == run.cell+uint32(n/cellSize) &&
		cap(run.data) >= n+cellSize && &run.data[:n+1][n] == &p.data[0]
}

func (s *Store) writeCells(data []byte, first uint32) error {
	if !buffer.Aligned(data) {
		aligned := buffer.Get(len(data))
		defer aligned.Release()
		data = append(aligned.Bytes[:0], data...)
	}
	return s.data.write(data, homeOf(first, 0), direct)
}
