package cache

import (
	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/ids"
)

// chunkBlocks is how many blocks' memory is taken at a time.
const chunkBlocks = 256

type key struct {
	Object
	block int
}

type slot struct {
	key  key
	used bool // It was read since the hand last passed.
}

// clock holds blocks, and replaces one that has not been read for a full turn of
// its hand. Their memory is outside Go's heap, where it would count twice.
type clock struct {
	capacity int
	chunks   [][]byte
	slots    []slot
	where    map[key]int
	hand     int
}

func newClock(capacity int) *clock { return &clock{capacity: capacity, where: map[key]int{}} }

func (c *clock) close() {
	for _, chunk := range c.chunks {
		_ = unix.Munmap(chunk) // It fails only on memory that Mmap did not return.
	}
	*c = clock{}
}

func (c *clock) memory(n int) []byte {
	return c.chunks[n/chunkBlocks][n%chunkBlocks*ids.BlockSize:][:ids.BlockSize]
}

func (c *clock) get(k key, into []byte) bool {
	n, ok := c.where[k]
	if ok {
		c.slots[n].used = true
		copy(into, c.memory(n))
	}
	return ok
}

func (c *clock) put(k key, block []byte) {
	if _, ok := c.where[k]; ok {
		return
	}
	n := len(c.slots)
	if !c.grow() {
		if n == 0 {
			return
		}
		n = c.evict()
	}
	c.slots[n], c.where[k] = slot{key: k}, n
	copy(c.memory(n), block)
}

// grow adds a slot, if the capacity and the host allow.
func (c *clock) grow() bool {
	if len(c.slots) >= c.capacity {
		return false
	}
	if len(c.slots)%chunkBlocks == 0 {
		chunk, err := unix.Mmap(-1, 0, chunkBlocks*ids.BlockSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
		if err != nil {
			return false
		}
		c.chunks = append(c.chunks, chunk)
	}
	c.slots = append(c.slots, slot{})
	return true
}

func (c *clock) evict() int {
	for {
		n := c.hand
		if c.hand = (n + 1) % len(c.slots); !c.slots[n].used {
			delete(c.where, c.slots[n].key)
			return n
		}
		c.slots[n].used = false
	}
}
