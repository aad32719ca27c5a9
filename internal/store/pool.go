package store

// maxUnits keeps the numbers of a pool, and the words of its bitsets, within 32 bits.
const maxUnits = 1<<32 - 64

// pool hands out the unused units of a sparse file: cells, or slots. It never
// hands out a multiple of cellsPerSegment, so 0 can stand for none, and no run
// spans two files.
//
// A cell may hold as little as one block, so a large disk can run out of cells
// before it runs out of space: see Store.affordCells. It cannot run out of slots,
// since each also takes memory.
type pool struct {
	stale bitset // Unused, but perhaps still taking space.
	holes bitset // Unused and punched.
	end   uint32 // Everything from here on is a hole too.
	limit uint32 // The end never passes it.
}

// reset frees all but the units in use. Any of them may take space, since a
// crash can come before a punch.
func (p *pool) reset(used *bitset) {
	*p = pool{end: max(used.end(), 1), limit: maxUnits}
	for w := range int(p.end+63) / 64 {
		p.stale.setWord(w, ^used.word(w))
	}
	p.stale.clearRun(run{p.end, -p.end % 64})
	for i := range (p.end-1)/cellsPerSegment + 1 {
		p.stale.clear(i * cellsPerSegment)
	}
}

// available returns how many units can be taken.
func (p *pool) available() int {
	skipped := (p.limit-1)/cellsPerSegment - (p.end-1)/cellsPerSegment
	return p.stale.count + p.holes.count + int(p.limit-p.end-skipped)
}

// take returns up to n units in a row, for the caller to fill, and at least one
// if any is available. Stale ones come first: overwriting is faster than filling
// a hole, and saves a punch.
func (p *pool) take(n uint32) run {
	if r, ok := p.stale.takeRun(n, n); ok {
		return r
	}
	if r, ok := p.holes.takeRun(n, n); ok {
		return r
	}
	// Settle for less, rather than let the file grow without bound.
	if n > 1 && (p.end == p.limit || p.stale.count+p.holes.count > int(p.end/2)) {
		return p.take(n / 2)
	}
	return p.extend(n)
}

// takeHole returns a unit for the caller to fill in part. It is one that takes no
// space, unless only others are available.
func (p *pool) takeHole() uint32 {
	if r, ok := p.holes.takeRun(1, 1); ok {
		return r.first
	}
	if p.end == p.limit {
		return p.take(1).first
	}
	return p.extend(1).first
}

func (p *pool) extend(n uint32) run {
	if p.end == p.limit {
		return run{}
	}
	if p.end%cellsPerSegment == 0 {
		p.end++
	}
	r := run{p.end, min(n, cellsPerSegment-p.end%cellsPerSegment, p.limit-p.end)}
	p.end += r.count
	return r
}

// takeStale returns some of the runs that are to be punched. A punch locks the
// file, and may wait for the device to discard each extent, so they are few and
// short.
func (p *pool) takeStale() (runs []run) {
	const maxRuns, maxLength = 32, 64
	for len(runs) < maxRuns {
		r, ok := p.stale.takeRun(1, maxLength)
		if !ok {
			break
		}
		runs = append(runs, r)
	}
	return runs
}

// cells tracks the cells of the data files.
type cells struct {
	pool
	used    bitset // Named by a block map.
	changed bitset // The chunks of used that the index lacks.
	// While blocks are on their way home, a freed cell waits in limbo. If it
	// were reused at once, they could land on its new contents.
	holding bool
	limbo   []uint32
}

// wordsPerChunk is how much of the bitmap one entry of the index holds.
const wordsPerChunk = 8

// scarce reports whether only the cells for the writes in flight are left.
func (c *cells) scarce() bool { return c.available() < int(c.limit/32) }

func (c *cells) claim(cell uint32) {
	c.used.set(cell)
	c.changed.set(cell / 64 / wordsPerChunk)
}

func (c *cells) free(cell uint32) {
	if !c.used.has(cell) {
		return // Remove was given a key twice.
	}
	c.used.clear(cell)
	c.changed.set(cell / 64 / wordsPerChunk)
	if c.holding {
		c.limbo = append(c.limbo, cell)
	} else {
		c.stale.set(cell)
	}
}

func (c *cells) stopHolding() {
	for _, cell := range c.limbo {
		c.stale.set(cell)
	}
	c.holding, c.limbo = false, nil
}

// slots tracks the slots of the maps file.
type slots struct {
	pool
	// A retired slot is unused, but replay needs it until the next checkpoint.
	retired []uint32
}

func (s *slots) retire(slot uint32) {
	if slot != 0 {
		s.retired = append(s.retired, slot)
	}
}
