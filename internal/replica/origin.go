package replica

import (
	"context"
	"errors"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/cache"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A clone has its own placement, so its disks know nothing of its origin. The
// gateway completes what they answer. It goes by the view from before it asked
// them, since a clone loses its origin only after it has copied the data.

// inherit fills in from the origins the blocks that a read under v found absent.
func (s *Service) inherit(ctx context.Context, v view, present store.Blocks, block int, into []byte) (err error) {
	absent := store.Run(block, len(into)/ids.BlockSize).Without(present)
	if !absent.Empty() && v.unvouched() {
		return ErrDamaged
	}
	for origin := v.shown().Origin; origin.Volume != 0 && !absent.Empty(); origin = v.state.View(origin).Origin {
		absent, err = s.origins.Read(ctx, cache.Read{
			Object: cache.Object{Layer: origin.Layer, Index: v.key.Index}, Wanted: absent, First: block, Into: into,
			Fetch: func(ctx context.Context, block int, into []byte) (store.Blocks, error) {
				v, r, err := s.read(ctx, origin, v.key.Index, readRequest{Block: block, Count: len(into) / ids.BlockSize}, into)
				s.fetched.Add(int64(r.Present.Count()) * ids.BlockSize)
				if err == nil && v.unvouched() && r.Present.Count()*ids.BlockSize < len(into) {
					err = ErrDamaged
				}
				return r.Present, err
			},
		})
		if err != nil {
			return fromOrigin(err)
		}
	}
	return nil
}

// fromOrigin passes on an error met in an origin. One that is gone is no longer the
// origin, so the caller has to look again.
func fromOrigin(err error) error {
	if errors.Is(err, ErrDeleted) {
		return errStale
	}
	return err
}

var exactMap = readRequest{Count: ids.BlocksPerObject, MapOnly: true, Mend: true}

// Fill copies into one object of a clone the data that it reads from its origin.
// Writes may go on meanwhile.
func (w *Writer) Fill(ctx context.Context, index ids.Index) error {
	for {
		v, err := w.viewIn(w.service.catalog.State(), index)
		if err != nil || v.volume.Origin.Volume == 0 {
			return err
		}
		r, err := w.service.newFill(ctx, v)
		if r != nil {
			return w.do(ctx, index, r)
		}
		if !again(err) {
			return err
		}
	}
}

// newFill reads what an object lacks of its origin, and returns nil if that is nothing.
func (s *Service) newFill(ctx context.Context, v view) (*request, error) {
	origin, index := v.volume.Origin, v.key.Index
	_, own, err := s.read(ctx, v.ref(), index, exactMap, nil)
	if err != nil {
		return nil, err
	}
	m, err := s.Map(ctx, origin, 0, index)
	if err == nil && m.Stored.Without(own.Lost) != m.Stored {
		return nil, ErrDamaged // Nothing says whether the clone has these blocks.
	}
	lacking := m.Stored.Without(own.Present)
	if err != nil || lacking.Empty() {
		return nil, fromOrigin(err)
	}
	r := newZero(0, ids.ObjectSize)
	r.data, r.ifAbsent = buffer.Get(ids.ObjectSize), &lacking
	for block, count := range lacking.Runs() {
		if err := s.Read(ctx, origin, index, block, r.data.Bytes[block*ids.BlockSize:][:count*ids.BlockSize]); err != nil {
			r.data.Release()
			return nil, fromOrigin(err)
		}
	}
	return r, nil
}

// stillAbsent returns the blocks of a fill that no write has got to first.
func (w *Writer) stillAbsent(v view, base ids.Version, r *request) (extents []store.Extent, err error) {
	now, err := w.readAt(v, base, exactMap, nil)
	absent := r.ifAbsent.Without(now.Present)
	if err == nil && (v.unvouched() && !absent.Empty() || r.ifAbsent.Without(now.Lost) != *r.ifAbsent) {
		err = ErrDamaged
	}
	for block, count := range absent.Runs() {
		data := r.data.Bytes[block*ids.BlockSize:][:count*ids.BlockSize]
		extents = append(extents, store.Extent{Block: block, Count: count, Kind: store.Data, Data: data})
	}
	return extents, err
}

// Map describes the blocks of an object.
type Map struct {
	// Stored may hold anything but zeros.
	Stored store.Blocks
	// Changed may differ from the snapshot that was asked about.
	Changed store.Blocks
}

// Map describes an object, and compares it with its volume's snapshot since, unless
// that is 0.
func (s *Service) Map(ctx context.Context, ref catalog.Ref, since ids.Layer, index ids.Index) (Map, error) {
	for {
		v, r, err := s.read(ctx, ref, index, mapRequest(since), nil)
		if err != nil {
			return Map{}, err
		}
		m, absent := Map{r.Stored, r.Changed}, allBlocks.Without(r.Present)
		if v.unvouched() {
			m.Stored.Add(absent)
			m.Changed.Add(absent)
		} else if origin := v.shown().Origin; origin.Volume != 0 && !absent.Empty() {
			var below Map
			below, err = s.Map(ctx, origin, 0, index)
			m.Stored.Add(below.Stored.Within(absent))
		}
		if err = fromOrigin(err); !again(err) {
			return m, err
		}
	}
}
