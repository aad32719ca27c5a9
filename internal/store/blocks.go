package store

import (
	"iter"
	"math/bits"

	"github.com/kelpie/kelpie/internal/ids"
)

// Blocks is a set of an object's blocks.
type Blocks [ids.BlocksPerObject / 64]uint64

// Has reports whether block is in the set.
func (b *Blocks) Has(block int) bool { return b[block/64]>>(block%64)&1 != 0 }

// Set adds block to the set.
func (b *Blocks) Set(block int) { b[block/64] |= 1 << (block % 64) }

// Clear takes block out of the set.
func (b *Blocks) Clear(block int) { b[block/64] &^= 1 << (block % 64) }

// Add adds all of other to the set.
func (b *Blocks) Add(other Blocks) {
	for i, word := range other {
		b[i] |= word
	}
}

// Empty reports whether the set has no blocks.
func (b *Blocks) Empty() bool { return *b == Blocks{} }

// Count returns the number of blocks in the set.
func (b *Blocks) Count() (n int) {
	for _, word := range b {
		n += bits.OnesCount64(word)
	}
	return n
}

// Runs yields the first block and the length of each run of blocks, in order.
func (b *Blocks) Runs() iter.Seq2[int, int] {
	return func(yield func(block, count int) bool) {
		for block := 0; block < ids.BlocksPerObject; block++ {
			first := block
			for block < ids.BlocksPerObject && b.Has(block) {
				block++
			}
			if block > first && !yield(first, block-first) {
				return
			}
		}
	}
}

// All yields the blocks of the set as it is now, in order.
func (b Blocks) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range b {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// Within returns the blocks of the set that are also in other.
func (b Blocks) Within(other Blocks) Blocks {
	for i := range b {
		b[i] &= other[i]
	}
	return b
}

// Without returns the blocks of the set that are not in other.
func (b Blocks) Without(other Blocks) Blocks {
	for i := range b {
		b[i] &^= other[i]
	}
	return b
}

// Run returns the set of count blocks from block on.
func Run(block, count int) (b Blocks) {
	for i := range count {
		b.Set(block + i)
	}
	return b
}
