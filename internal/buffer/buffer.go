// Package buffer pools memory that is aligned for direct I/O.
package buffer

import (
	"math/bits"
	"sync"
	"unsafe"
)

const (
	alignBits = 12
	align     = 1 << alignBits
	classes   = 15 // Powers of two, from 4 KiB to 64 MiB.
)

var pools [classes]sync.Pool

// Buffer is pooled memory. It holds whatever its last user left in it.
type Buffer struct {
	// Bytes may be shortened at its end, but must keep its start.
	Bytes []byte
}

// Get returns an aligned buffer of n bytes, for n up to 64 MiB.
func Get(n int) *Buffer {
	class := classOf(n)
	b, ok := pools[class].Get().(*Buffer)
	if !ok {
		b = &Buffer{Bytes: allocate(align << class)}
	}
	b.Bytes = b.Bytes[:n]
	return b
}

// Release returns b, which may be nil, to the pool. A buffer that is never
// released is collected like any other memory.
func (b *Buffer) Release() {
	if b != nil {
		pools[classOf(cap(b.Bytes))].Put(b)
	}
}

// Aligned reports whether p starts and ends where direct I/O needs it to.
func Aligned(p []byte) bool { return misalignment(p) == 0 && len(p)%align == 0 }

func classOf(n int) int { return bits.Len(uint(max(n, 1)-1) >> alignBits) }

func misalignment(p []byte) int { return int(uintptr(unsafe.Pointer(unsafe.SliceData(p))) % align) }

func allocate(n int) []byte {
	// Go aligns these sizes today, but does not promise to.
	if p := make([]byte, n); misalignment(p) == 0 {
		return p
	}
	p := make([]byte, n+align)
	skip := (align - misalignment(p)) % align
	return p[skip : skip+n : skip+n]
}
