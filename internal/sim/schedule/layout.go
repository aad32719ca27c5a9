package schedule

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// stamp names the write that a cell holds. Zeros are stamp 0.
type stamp uint32

// garbled stands for bytes that no write has made.
const garbled = ^stamp(0)

// cell is a range of bytes within one object that is only ever written whole. So
// it is a register, whose history can be checked apart from all others.
type cell struct{ off, end int64 }

// run is the cells from first up to end.
type run struct{ first, end int }

// layout is the cells of every volume of a schedule. They lie in windows, one at
// each end of the volume and one across each border between objects.
type layout struct {
	size    int64
	cells   []cell
	windows []run
}

const (
	// smallSide is how far most windows reach into an object, and largeSide how
	// far one does, so that some writes are too large for the journal.
	smallSide = 2 * ids.BlockSize
	largeSide = 48 * ids.BlockSize
	wordSize  = 8
)

func newLayout(d dice) *layout {
	objects := d.between(2, 6)
	l := &layout{size: int64(objects)*ids.ObjectSize - int64(d.IntN(16))*512}
	large := d.IntN(2 * objects)
	for i := range objects + 1 {
		border, first := min(ids.Index(i).Offset(), l.size), len(l.cells)
		side := int64(smallSide)
		if i == large {
			side = largeSide
		}
		l.cut(d, max(border-side, 0), border)
		l.cut(d, border, min(border+side, l.size))
		l.windows = append(l.windows, run{first, len(l.cells)})
	}
	return l
}

// cut makes cells of a range, at the edges of blocks, of sectors, or of nothing.
func (l *layout) cut(d dice, off, end int64) {
	for longest := (end - off) * 2 / 3; off < end; {
		unit := pick(d, []int64{ids.BlockSize, ids.BlockSize, 512, 1})
		next := (off + wordSize + d.Int64N(longest) + unit - 1) / unit * unit
		if next > end-wordSize {
			next = end
		}
		l.cells, off = append(l.cells, cell{off, next}), next
	}
}

// within returns some cells that touch each other.
func (l *layout) within(d dice) run { return pick(d, l.windows).part(d) }

// across returns some cells that may have whole objects between them.
func (l *layout) across(d dice) run { return run{0, len(l.cells)}.part(d) }

func (r run) part(d dice) run {
	a, b := d.between(r.first, r.end-1), d.between(r.first, r.end-1)
	return run{min(a, b), max(a, b) + 1}
}

func (r run) overlaps(o run) bool { return r.first < o.end && o.first < r.end }

func (r run) String() string { return fmt.Sprintf("cells %d to %d", r.first, r.end-1) }

func (l *layout) bytes(r run) (off, length int64) {
	return l.cells[r.first].off, l.cells[r.end-1].end - l.cells[r.first].off
}

// encode returns what a write stores in some cells that touch.
func (l *layout) encode(r run, s stamp) *buffer.Buffer {
	off, length := l.bytes(r)
	b := buffer.Get(int(length))
	for _, c := range l.cells[r.first:r.end] {
		c.fill(b.Bytes[c.off-off:c.end-off], s)
	}
	return b
}

// fill repeats the stamp, each time with its place, so that a stray block shows.
func (c cell) fill(p []byte, s stamp) {
	if s == 0 {
		clear(p)
		return
	}
	word := uint64(s)<<32 | uint64(c.off)
	for ; len(p) >= wordSize; p, word = p[wordSize:], word+wordSize {
		binary.BigEndian.PutUint64(p, word)
	}
	copy(p, binary.BigEndian.AppendUint64(nil, word))
}

// decode returns the stamps of some cells, from bytes that were read at off.
func (l *layout) decode(r run, p []byte, off int64) (stamps []stamp) {
	scratch := buffer.Get(len(p))
	defer scratch.Release()
	for _, c := range l.cells[r.first:r.end] {
		got, want := p[c.off-off:c.end-off], scratch.Bytes[:c.end-c.off]
		s := stamp(binary.BigEndian.Uint32(got))
		if c.fill(want, s); !bytes.Equal(got, want) {
			s = garbled
		}
		stamps = append(stamps, s)
	}
	return stamps
}

// pieces returns the windows, cut at the borders between objects.
func (l *layout) pieces() (pieces []run) {
	for _, w := range l.windows {
		for i := w.first + 1; i < w.end; i++ {
			if l.cells[i].off%ids.ObjectSize == 0 {
				pieces, w.first = append(pieces, run{w.first, i}), i
			}
		}
		pieces = append(pieces, w)
	}
	return pieces
}
