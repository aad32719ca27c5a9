package volume

import (
	"errors"
	"fmt"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
)

const (
	// piecesAtOnce is how many objects one request works on at a time: all of
	// the largest read or write.
	piecesAtOnce = 9
)

// piece is the part of a range that lies in one object.
type piece struct {
	index       ids.Index
	off, length int
}

func pieceOf(index ids.Index, off, length int64) piece {
	from, to := max(off-index.Offset(), 0), min(off+length-index.Offset(), ids.ObjectSize)
	return piece{index, int(from), int(to - from)}
}

// objectsOf returns the objects that a range touches.
func objectsOf(off, length int64) (first, end ids.Index) {
	return ids.Index(off / ids.ObjectSize), ids.Index((off + length + ids.ObjectSize - 1) / ids.ObjectSize)
}

func (at piece) start() int64 { return at.index.Offset() + int64(at.off) }

// of returns the piece's share of p, which starts at off in the volume.
func (at piece) of(p []byte, off int64) []byte { return p[at.start()-off:][:at.length] }

// blame says where damage was met.
func (at piece) blame(err error) error {
	if errors.Is(err, replica.ErrDamaged) {
		return fmt.Errorf("in the %d bytes at offset %d: %w", at.length, at.start(), err)
	}
	return err
}

// onlyPiece returns a range that lies in one object. The usual request can then do
// without eachPiece, whose closure is allocated.
func onlyPiece(off int64, length int) (piece, bool) {
	at := piece{ids.Index(off / ids.ObjectSize), int(off % ids.ObjectSize), length}
	return at, length > 0 && at.off+length <= ids.ObjectSize
}

// eachPiece calls f for every piece of a range.
func eachPiece(off, length int64, f func(piece) error) error {
	first, end := objectsOf(off, length)
	return concurrently(int(end-first), func(i int) error { return f(pieceOf(first+ids.Index(i), off, length)) })
}

// concurrently calls f for 0 to n-1, and starts no more calls once one has failed.
func concurrently(n int, f func(int) error) error {
	if n == 1 {
		return f(0)
	}
	var calls errgroup.Group
	var failed atomic.Bool
	calls.SetLimit(piecesAtOnce)
	for i := 0; i < n && !failed.Load(); i++ {
		calls.Go(func() error {
			err := f(i)
			if err != nil {
				failed.Store(true)
			}
			return err
		})
	}
	return calls.Wait()
}
