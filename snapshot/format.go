// Package snapshot reads and writes the streams of kelpie snapshot send and
// receive. A stream holds a whole snapshot, or what differs from another one.
// docs/backups.md gives the format.
//
// A Reader uses bounded memory whatever its input claims, and returns only data
// whose checksum holds. A stream is whole only once Next has returned io.EOF.
package snapshot

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/zeebo/xxh3"
)

const (
	magic   = "KELPSNAP"
	version = 1

	// The preamble is the magic, the version and the compression.
	preambleSize = len(magic) + 4 + 4
	// A record's head is its kind, an offset and a length.
	headSize = 4 + 8 + 8
	sumSize  = 8

	sectorSize = 512
	// blockSize is the smallest run of zeros that a Writer leaves out.
	blockSize = 4096
	// These three bound a reader's memory.
	maxHeader = 64 << 10
	maxData   = 4 << 20
	maxWindow = 8 << 20
	// maxSize keeps the sum of an offset and a length from overflowing.
	maxSize = 1 << 61
)

// The compressions.
const (
	plain      = 0
	compressed = 1
)

// The kinds of record.
const (
	kindHeader = "HEAD"
	kindData   = "DATA"
	kindZero   = "ZERO"
	kindEnd    = "DONE"
)

// What a Reader's errors wrap, unless its input itself failed.
var (
	ErrFormat    = errors.New("the input is not a snapshot stream")
	ErrVersion   = errors.New("the stream needs a newer release of kelpie")
	ErrTruncated = errors.New("the stream is cut short")
	ErrDamaged   = errors.New("the stream is damaged")
)

// Header says what a stream holds.
type Header struct {
	// Volume is the name that the volume had where the stream was made.
	Volume string `json:"volume,omitempty"`
	// Size is the volume's, in bytes, or 0 if that is known only at the end.
	Size int64 `json:"size,omitempty"`
	// Snapshot is nil if the stream holds an image, or a volume as it is now.
	Snapshot *Label `json:"snapshot,omitempty"`
	// Base is the snapshot that an incremental stream applies to. It is nil in a
	// full stream, which applies to zeros.
	Base *Label `json:"base,omitempty"`
	// Compressed is set if the records are compressed with zstd.
	Compressed bool `json:"-"`
}

// Label identifies a snapshot.
type Label struct {
	Name string `json:"name"`
	// ID stands for the snapshot's contents, in every cluster that has it.
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
}

// Extent is a run of a volume's bytes.
type Extent struct {
	Offset, Length int64
	// Data is nil if they are all zero.
	Data []byte
}

// chain is the last checksum. It seeds the next, which so holds only at its own
// place in its own stream.
type chain uint64

// next returns the checksum that follows p.
func (c *chain) next(p []byte) (sum [sumSize]byte) {
	*c = chain(xxh3.HashSeed(p, uint64(*c)))
	binary.BigEndian.PutUint64(sum[:], uint64(*c))
	return sum
}

// order holds the writer and the reader to the same rules: extents are whole
// sectors of the volume, ascend, and do not overlap.
type order struct {
	size int64 // 0 until it is known.
	end  int64 // That of the last extent.
}

func (o *order) begin(size int64) error {
	if !wholeSectors(size) {
		return fmt.Errorf("no volume has %d bytes", size)
	}
	o.size = size
	return nil
}

func (o *order) add(off, length int64) error {
	if !wholeSectors(off) || !wholeSectors(length) || length == 0 || off < o.end || (o.size > 0 && off+length > o.size) {
		return fmt.Errorf("%d bytes at offset %d are out of place", length, off)
	}
	o.end = off + length
	return nil
}

func (o *order) finish(size int64) error {
	if size == 0 || size < o.end || (o.size > 0 && size != o.size) {
		return fmt.Errorf("the volume cannot end at offset %d", size)
	}
	return o.begin(size)
}

func wholeSectors(n int64) bool { return n >= 0 && n <= maxSize && n%sectorSize == 0 }
