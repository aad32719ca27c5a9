package store

import (
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// pattern returns blocks in which every sector names the seed and its place.
func pattern(seed uint64, blocks int) []byte {
	p := make([]byte, blocks*ids.BlockSize)
	for at := 0; at < len(p); at += 512 {
		le.PutUint64(p[at:], seed)
		le.PutUint64(p[at+8:], ids.Mix(uint64(at)+1))
	}
	return p
}

// scratch returns a buffer in which no block reads as zeros by luck.
func scratch(blocks int) *buffer.Buffer {
	buf := buffer.Get(blocks * ids.BlockSize)
	for i := range blocks {
		blockOf(buf.Bytes, i)[100] = 0xff
	}
	return buf
}

func blocksOf(blocks ...int) (set Blocks) {
	for _, block := range blocks {
		set.Set(block)
	}
	return set
}
