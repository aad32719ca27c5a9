package volume

import (
	"context"
	"iter"
	"slices"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
)

const (
	// surveyAbove is the length from which it pays to ask which objects exist.
	surveyAbove = 8 * ids.ObjectSize
	// rangesAtOnce is how many objects are mapped before their ranges are yielded.
	rangesAtOnce = 64
)

// Range is a run of bytes within one object. It is whole blocks, except at the end
// of a volume.
type Range struct {
	Offset, Length int64
	// Zero is set on a change that left zeros.
	Zero bool
}

// Read fills p with the bytes at off in a volume or a snapshot.
func (g *Gateway) Read(ctx context.Context, ref catalog.Ref, p []byte, off int64) error {
	return reader{g.node.Replicas, ref}.read(ctx, p, off)
}

// Ranges yields in order what differs from the volume's snapshot since or, if that is
// 0, what holds data. An error ends it.
func (g *Gateway) Ranges(ctx context.Context, ref catalog.Ref, since ids.Layer) iter.Seq2[Range, error] {
	return func(yield func(Range, error) bool) {
		view := g.state().View(ref)
		if view == nil {
			yield(Range{}, replica.ErrDeleted)
			return
		}
		r := reader{g.node.Replicas, ref}
		for indexes, err := range r.existing(ctx, since, 0, view.Objects(), rangesAtOnce) {
			var ranges []Range
			if err == nil {
				ranges, err = r.rangesIn(ctx, since, indexes)
			}
			if err != nil {
				yield(Range{}, err)
				return
			}
			for _, one := range ranges {
				if one.Length = min(one.Length, view.Size-one.Offset); one.Length > 0 && !yield(one, nil) {
					return
				}
			}
		}
	}
}

// reader reads a volume or a snapshot.
type reader struct {
	replicas *replica.Service
	ref      catalog.Ref
}

func (r reader) read(ctx context.Context, p []byte, off int64) error {
	if at, ok := onlyPiece(off, len(p)); ok {
		return r.readPiece(ctx, at, p)
	}
	return eachPiece(off, int64(len(p)), func(at piece) error { return r.readPiece(ctx, at, at.of(p, off)) })
}

func (r reader) readPiece(ctx context.Context, at piece, p []byte) error {
	block, skip := at.off/ids.BlockSize, at.off%ids.BlockSize
	if skip == 0 && len(p)%ids.BlockSize == 0 {
		return at.blame(r.replicas.Read(ctx, r.ref, at.index, block, p))
	}
	whole := buffer.Get((skip + len(p) + ids.BlockSize - 1) / ids.BlockSize * ids.BlockSize)
	defer whole.Release()
	err := r.replicas.Read(ctx, r.ref, at.index, block, whole.Bytes)
	copy(p, whole.Bytes[skip:])
	return at.blame(err)
}

// existing yields what Service.Existing returns, at most atOnce objects at a time.
func (r reader) existing(ctx context.Context, since ids.Layer, first, end ids.Index, atOnce int) iter.Seq2[[]ids.Index, error] {
	return func(yield func([]ids.Index, error) bool) {
		for from := first; from < end; from += replica.MaxSurvey {
			indexes, err := r.replicas.Existing(ctx, r.ref, since, from, min(end, from+replica.MaxSurvey))
			if err != nil {
				yield(nil, err)
				return
			}
			for some := range slices.Chunk(indexes, atOnce) {
				if !yield(some, nil) {
					return
				}
			}
		}
	}
}

// eachExisting is eachPiece, but may skip the objects that hold nothing.
func (r reader) eachExisting(ctx context.Context, off, length int64, f func(piece) error) error {
	if length <= surveyAbove {
		return eachPiece(off, length, f)
	}
	first, end := objectsOf(off, length)
	for indexes, err := range r.existing(ctx, 0, first, end, replica.MaxSurvey) {
		if err == nil {
			err = concurrently(len(indexes), func(i int) error { return f(pieceOf(indexes[i], off, length)) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// rangesIn returns what some objects hold or, unless since is 0, where they differ
// from that snapshot.
func (r reader) rangesIn(ctx context.Context, since ids.Layer, indexes []ids.Index) ([]Range, error) {
	ranges := make([][]Range, len(indexes))
	err := concurrently(len(indexes), func(i int) error {
		m, err := r.replicas.Map(ctx, r.ref, since, indexes[i])
		if since == 0 {
			m.Changed = m.Stored
		}
		for block := range m.Changed.All() {
			next := Range{indexes[i].Offset() + int64(block)*ids.BlockSize, ids.BlockSize, !m.Stored.Has(block)}
			ranges[i] = extend(ranges[i], next)
		}
		return err
	})
	return slices.Concat(ranges...), err
}

func extend(ranges []Range, next Range) []Range {
	if n := len(ranges) - 1; n >= 0 && ranges[n].Zero == next.Zero && ranges[n].Offset+ranges[n].Length == next.Offset {
		ranges[n].Length += next.Length
		return ranges
	}
	return append(ranges, next)
}
