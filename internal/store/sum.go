package store

import (
	"github.com/zeebo/xxh3"

	"github.com/kelpie/kelpie/internal/ids"
)

// Kind says what a layer holds for a block.
type Kind uint8

// The kinds. Their numbers are part of the stored format.
const (
	Absent Kind = iota // The layers below decide.
	Zero               // Zeros, which take no space.
	Lost               // Known to be damaged. Reading it gives a DamageError.
	Vacant             // Only in the UndoLayer. It reads as zeros.
	Data
)

// Sum describes a block. It is the block's Kind, or for Data a checksum that is
// equal on every disk and in every layer that has those bytes in that place.
type Sum uint64

// Sums describes a layer of an object.
type Sums [ids.BlocksPerObject]Sum

// Kind returns the kind of the block.
func (s Sum) Kind() Kind { return Kind(min(s, Sum(Data))) }

// SumOf returns the sum of a block of data. It depends on where the block
// belongs, so that a misdirected write shows.
func SumOf(key Key, block int, data []byte) Sum {
	place := uint64(key.Index)<<32 | uint64(key.Shard)<<16 | uint64(block)
	return max(Sum(xxh3.Hash(data)^ids.Mix(ids.Mix(uint64(key.Volume))+place)), Sum(Data))
}

// digestTerm is a block's share of its layer's digest, which is their XOR.
func digestTerm(block int, sum Sum) uint64 {
	if sum == Sum(Absent) {
		return 0
	}
	return ids.Mix(uint64(sum) + ids.Mix(uint64(block)+1))
}
