package store

import "math/bits"

// bitset is a set of small numbers that finds its next member quickly.
type bitset struct {
	words   []uint64
	summary []uint64 // A bit for each word that is not zero.
	count   int
	cursor  uint32 // Where takeRun looks next.
}

// run is a range of cells or slots.
type run struct{ first, count uint32 }

func (b *bitset) word(w int) uint64 {
	if w >= len(b.words) {
		return 0
	}
	return b.words[w]
}

func (b *bitset) setWord(w int, word uint64) {
	for w >= len(b.words) {
		b.words = append(b.words, make([]uint64, 64)...)
		b.summary = append(b.summary, 0)
	}
	b.count += bits.OnesCount64(word) - bits.OnesCount64(b.words[w])
	b.words[w] = word
	b.summary[w/64] &^= 1 << (w % 64)
	if word != 0 {
		b.summary[w/64] |= 1 << (w % 64)
	}
}

func (b *bitset) has(i uint32) bool { return b.word(int(i/64))>>(i%64)&1 != 0 }
func (b *bitset) set(i uint32)      { b.setWord(int(i/64), b.word(int(i/64))|1<<(i%64)) }
func (b *bitset) clear(i uint32)    { b.setWord(int(i/64), b.word(int(i/64))&^(1<<(i%64))) }

func (b *bitset) setRun(r run) {
	for i := range r.count {
		b.set(r.first + i)
	}
}

func (b *bitset) clearRun(r run) {
	for i := range r.count {
		b.clear(r.first + i)
	}
}

// end returns one more than the greatest member, or 0.
func (b *bitset) end() uint32 {
	for w := len(b.words) - 1; w >= 0; w-- {
		if b.words[w] != 0 {
			return uint32(w*64 + bits.Len64(b.words[w]))
		}
	}
	return 0
}

// next returns the least member that is at least from.
func (b *bitset) next(from uint32) (uint32, bool) {
	w := int(from / 64)
	if word := b.word(w) >> (from % 64); word != 0 {
		return from + uint32(bits.TrailingZeros64(word)), true
	}
	for w++; w < len(b.words); w = w/64*64 + 64 {
		if rest := b.summary[w/64] >> (w % 64); rest != 0 {
			w += bits.TrailingZeros64(rest)
			return uint32(w*64 + bits.TrailingZeros64(b.words[w])), true
		}
	}
	return 0, false
}

// takeRun removes and returns the next run, cut to limit, going round the set.
// It passes over runs shorter than least, but only over a few.
func (b *bitset) takeRun(least, limit uint32) (run, bool) {
	const tries = 32
	for i := 0; i < tries && b.count >= int(least); i++ {
		first, ok := b.next(b.cursor)
		if !ok {
			first, _ = b.next(0)
		}
		r := run{first, 1}
		for r.count < limit && b.has(first+r.count) {
			r.count++
		}
		if b.cursor = first + r.count; r.count >= least {
			b.clearRun(r)
			return r, true
		}
	}
	return run{}, false
}
