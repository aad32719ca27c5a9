// Package erasure cuts objects into stripes and codes them. It does no I/O.
//
// Block b of an object lies in stripe b/K, on shard b%K. Shards K and up hold each
// stripe's parity. The last stripe is padded with zeros. All of that, and the two
// matrices, are part of the stored format.
package erasure

import (
	"fmt"
	"math/bits"
	"sync"

	"github.com/klauspost/reedsolomon"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// Code is a Reed-Solomon code over GF(256), with K shards of data and M of parity.
type Code struct {
	K, M    int
	encoder reedsolomon.Encoder
}

type shape struct {
	k, m   int
	cauchy bool
}

var codes sync.Map // From a shape to its *Code.

// For returns a code that the catalog has accepted. Its matrix is Cauchy's, or else
// derived from Vandermonde's.
func For(k, m int, cauchy bool) *Code {
	if c, ok := codes.Load(shape{k, m, cauchy}); ok {
		return c.(*Code)
	}
	options := []reedsolomon.Option{reedsolomon.WithMaxGoroutines(1)} // Requests already run side by side.
	if cauchy {
		options = append(options, reedsolomon.WithCauchyMatrix())
	}
	encoder, err := reedsolomon.New(k, m, options...)
	if err != nil {
		panic(fmt.Sprintf("erasure code %d+%d: %v", k, m, err))
	}
	c, _ := codes.LoadOrStore(shape{k, m, cauchy}, &Code{k, m, encoder})
	return c.(*Code)
}

// Shards is a set of shards.
type Shards uint32

// With returns the set with one more.
func (s Shards) With(shard ids.Shard) Shards { return s | 1<<shard }

// Has reports whether shard is in the set.
func (s Shards) Has(shard ids.Shard) bool { return s>>shard&1 != 0 }

// Count returns the size of the set.
func (s Shards) Count() int { return bits.OnesCount32(uint32(s)) }

// Yields reports whether the wanted shards can be had from these.
func (c *Code) Yields(have, wanted Shards) bool { return have&wanted == wanted || have.Count() >= c.K }

// Encode fills the parity shards. All are of one length.
func (c *Code) Encode(shards [][]byte) error { return c.encoder.Encode(shards) }

// Decode fills in the wanted shards that are nil, and perhaps others. Those that it
// is given are of one length.
func (c *Code) Decode(shards [][]byte, wanted Shards) error {
	missing, parity := make([]bool, c.K), false
	needed := false
	for i, shard := range shards {
		if shard == nil && wanted.Has(ids.Shard(i)) {
			if needed = true; i < c.K {
				missing[i] = true
			} else {
				parity = true
			}
		}
	}
	switch {
	case parity:
		return c.encoder.Reconstruct(shards)
	case needed:
		return c.encoder.ReconstructSome(shards, missing)
	}
	return nil
}

// Stripes returns how many stripes an object has.
func (c *Code) Stripes() int { return (ids.BlocksPerObject + c.K - 1) / c.K }

// Place returns where a block lies.
func (c *Code) Place(block int) (stripe int, shard ids.Shard) {
	return block / c.K, ids.Shard(block % c.K)
}

// Span returns the stripes that a run of blocks touches, and the shards that hold it.
func (c *Code) Span(block, count int) (stripe, stripes int, shards Shards) {
	for i := range min(count, c.K) {
		_, shard := c.Place(block + i)
		shards = shards.With(shard)
	}
	stripe = block / c.K
	return stripe, (block+count-1)/c.K - stripe + 1, shards
}

// StripesOf returns the stripes that hold any of some blocks.
func (c *Code) StripesOf(blocks store.Blocks) (stripes store.Blocks) {
	for block := range blocks.All() {
		stripes.Set(block / c.K)
	}
	return stripes
}

// BlocksOf returns all the blocks of some stripes.
func (c *Code) BlocksOf(stripes store.Blocks) (blocks store.Blocks) {
	for shard := range c.K {
		blocks.Add(c.BlocksOn(ids.Shard(shard), stripes))
	}
	return blocks
}

// BlocksOn returns the blocks that one shard holds of some stripes. Parity holds none.
func (c *Code) BlocksOn(shard ids.Shard, stripes store.Blocks) (blocks store.Blocks) {
	for stripe := range stripes.All() {
		if block := stripe*c.K + int(shard); int(shard) < c.K && block < ids.BlocksPerObject {
			blocks.Set(block)
		}
	}
	return blocks
}
