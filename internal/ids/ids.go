// Package ids holds the identifiers, counters and units that every layer of
// Kelpie shares. Each has its own type, so that one cannot stand in for another.
package ids

import (
	"crypto/rand"
	"encoding/binary"
	"fmt"
)

// Cluster identifies a cluster. It is random.
type Cluster uint64

// Node identifies a node. The catalog counts them from 1.
type Node uint32

// Disk identifies a disk. It is random, so that a disk can be labelled before
// the catalog hears of it.
type Disk uint64

// Volume identifies a volume. The catalog counts them from 1.
type Volume uint64

// Layer identifies a layer. A layer's id is greater than its parent's.
type Layer uint64

// Policy identifies a way of keeping data, such as three copies.
type Policy uint16

// Epoch counts the changes to the catalog.
type Epoch uint64

// Random returns an id that is not zero, and in practice never repeats.
func Random[T ~uint64]() T {
	var b [8]byte
	_, _ = rand.Read(b[:]) // It cannot fail.
	return max(T(binary.LittleEndian.Uint64(b[:])), 1)
}

func (c Cluster) String() string { return fmt.Sprintf("%016x", uint64(c)) }
func (d Disk) String() string    { return fmt.Sprintf("%016x", uint64(d)) }
