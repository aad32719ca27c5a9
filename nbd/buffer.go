package nbd

import (
	"math/bits"
	"sync"
	"unsafe"
)

const (
	pageBits = 12
	pageSize = 1 << pageBits // The alignment that direct I/O needs.
)

// pools has a pool for each power of two from pageSize to maxPayload.
var pools [14]sync.Pool

// buffer is pooled, aligned memory for a payload.
type buffer struct{ bytes []byte }

// getBuffer returns n bytes, which hold whatever their last user left.
func getBuffer(n int) *buffer {
	b, ok := pools[sizeClass(n)].Get().(*buffer)
	if !ok {
		b = &buffer{allocateAligned(bufferCost(n))}
	}
	b.bytes = b.bytes[:n]
	return b
}

// release returns b, which may be nil, to its pool.
func (b *buffer) release() {
	if b != nil {
		pools[sizeClass(cap(b.bytes))].Put(b)
	}
}

// bufferCost returns the memory that a buffer of n bytes takes.
func bufferCost(n int) int { return pageSize << sizeClass(n) }

func sizeClass(n int) int { return bits.Len(uint(max(n, 1)-1) >> pageBits) }

func allocateAligned(n int) []byte {
	// Go aligns these sizes in practice, but does not promise to.
	if p := make([]byte, n); toPage(p) == 0 {
		return p
	}
	p := make([]byte, n+pageSize)
	return p[toPage(p):][:n:n]
}

// toPage returns the distance from the start of p to a page boundary.
func toPage(p []byte) int { return int(-uintptr(unsafe.Pointer(unsafe.SliceData(p))) % pageSize) }
