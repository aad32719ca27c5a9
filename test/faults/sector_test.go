package faults

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
)

const sectorSize = 512

// stamp numbers a volume's writes and trims in the order that they were sent.
// A trim's is negative, and a new volume has 0.
type stamp int64

func (s stamp) isZeros() bool { return s <= 0 }

// span is a run of sectors.
type span struct{ first, count int }

func (s span) end() int      { return s.first + s.count }
func (s span) offset() int64 { return int64(s.first) * sectorSize }
func (s span) length() int64 { return int64(s.count) * sectorSize }

func (s span) overlaps(other span) bool { return s.first < other.end() && other.first < s.end() }

// label begins each written sector, and decides the rest of it. So a sector that
// is torn, misplaced or stale says so itself.
type label struct {
	volume, sector int
	stamp          stamp
}

func (l label) fill(sector []byte) {
	p := sector[:0]
	for _, field := range []uint64{uint64(l.volume), uint64(l.sector), uint64(l.stamp)} {
		p = binary.LittleEndian.AppendUint64(p, field)
	}
	for noise := rand.NewPCG(uint64(l.stamp), uint64(l.sector)); len(p) < sectorSize; {
		p = binary.LittleEndian.AppendUint64(p, noise.Uint64())
	}
}

// stampOf returns the write that left data in a sector, or 0 for zeros.
func stampOf(data []byte, volume, sector int) (stamp, error) {
	var want [sectorSize]byte
	if bytes.Equal(data, want[:]) {
		return 0, nil
	}
	field := func(i int) int { return int(binary.LittleEndian.Uint64(data[8*i:])) }
	found := label{field(0), field(1), stamp(field(2))}
	if (label{volume, sector, found.stamp}).fill(want[:]); !bytes.Equal(data, want[:]) {
		return 0, fmt.Errorf("sector %d is damaged or misplaced: its label is %+v", sector, found)
	}
	return found.stamp, nil
}
