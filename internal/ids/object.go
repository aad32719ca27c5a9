package ids

import (
	"fmt"
	"math/bits"
)

// The sizes that the stored formats are built on.
const (
	BlockSize       = 4 << 10 // What one checksum covers.
	ObjectSize      = 4 << 20 // What is placed as one.
	BlocksPerObject = ObjectSize / BlockSize
	// GroupsPerPolicy is how many groups a policy has by default, and at most.
	GroupsPerPolicy = 4096
)

// Index is an object's position in its volume: its offset over ObjectSize.
type Index uint32

// Offset returns where the object begins in its volume.
func (i Index) Offset() int64 { return int64(i) * ObjectSize }

// Shard is a position in an erasure code. Whole copies are all shard 0.
type Shard uint8

// Group identifies a placement group: a policy, and a number within it.
type Group uint32

// NewGroup returns group n of a policy.
func NewGroup(p Policy, n int) Group { return Group(p)<<16 | Group(n) }

// GroupOf returns the group of an object, in a policy whose number of groups is a
// power of two. The function is part of the stored format. It deals each run of
// that many objects out to all the groups, one each, so that a volume spreads as
// evenly as the groups do.
func GroupOf(p Policy, groups int, v Volume, i Index) Group {
	n := uint64(groups)
	h := Mix(Mix(uint64(v)) + uint64(i)>>bits.TrailingZeros64(n))
	start, stride := h, h>>32|1
	return NewGroup(p, int((start+stride*uint64(i))&(n-1)))
}

// Policy returns the policy that the group belongs to.
func (g Group) Policy() Policy { return Policy(g >> 16) }

// Number returns the group's position within its policy.
func (g Group) Number() int { return int(g & 0xffff) }

func (g Group) String() string { return fmt.Sprintf("%d.%d", g.Policy(), g.Number()) }

// Mix scatters the bits of x, one to one. It is SplitMix64's last step.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
