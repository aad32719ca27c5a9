package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// freshObjects is how many objects firstUse keeps track of: 256 GiB in 8 KiB.
const freshObjects = 64 << 10

// knownKey names an object whose Base a writer knows.
type knownKey struct {
	volume     ids.Volume
	generation ids.Generation
	index      ids.Index
}

// viewIn returns an object's view, unless the writer's generation is over.
func (w *Writer) viewIn(state *catalog.State, index ids.Index) (view, error) {
	v, err := viewOf(state, w.volume, index)
	if err == nil && v.volume.Generation != w.generation {
		err = ErrFenced
	}
	return v, err
}

// retry runs step under the latest view until it has run under one that lasted.
func (w *Writer) retry(index ids.Index, step func(view) error) error {
	for w.ctx.Err() == nil {
		v, err := w.viewIn(w.service.catalog.State(), index)
		if err == nil {
			err = step(v)
		}
		if !again(err) {
			return err
		}
	}
	return context.Cause(w.ctx)
}

// commit makes one write of a batch. A request that cannot be carried out gets
// its own error before anything is sent, so it cannot fail the others.
func (w *Writer) commit(index ids.Index, o *object, batch []*request) error {
	var q writeRequest
	var c change
	err := w.retry(index, func(v view) (err error) {
		if err := w.awaitMembers(v); err != nil {
			return err
		}
		if q.Base, err = w.base(v); err != nil {
			return err
		}
		q.Layer = v.volume.Top()
		c, err = w.prepare(v, q.Base, batch)
		return err
	})
	if err != nil || c.changesNothing(q.Base) {
		return err
	}
	base, quiet, err := w.send(index, o, q, c)
	if err != nil {
		return err
	}
	w.service.known.Add(knownKey{w.volume, w.generation, index}, base)
	if quiet {
		c.coded.Release()
		for _, r := range batch {
			r.data.Release()
		}
	}
	return nil
}

// base returns the Base of an object's next write, having settled it if need be.
func (w *Writer) base(v view) (ids.Version, error) {
	s, known := w.service, knownKey{w.volume, w.generation, v.key.Index}
	base, ok := s.known.Get(known)
	if !ok && !w.firstUse(v.key.Index) {
		agreed, err := s.agree(w.ctx, v)
		if err != nil {
			return base, err
		}
		base = baseOf(agreed)
	}
	if !ok {
		s.known.Add(known, base)
	}
	return base, nil
}

// firstUse reports whether an object is sure never to have been written, and notes that
// it may be from now on. It spares a new volume or clone a round trip for each.
func (w *Writer) firstUse(index ids.Index) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.generation != 1 || int(index) >= freshObjects || w.used.Bit(int(index)) == 1 {
		return false
	}
	w.used.SetBit(&w.used, int(index), 1)
	return true
}

// send repeats a write until every member of one view has it, and returns the
// Base of the next. quiet says that no call is left that may still read the data.
func (w *Writer) send(index ids.Index, o *object, q writeRequest, c change) (base ids.Version, quiet bool, err error) {
	s, attempts := w.service, 0
	q.Version, q.Mark = w.number(o)
	err = w.retry(index, func(v view) error {
		if err := w.awaitMembers(v); err != nil {
			return err
		}
		attempts++
		q.address = v.address()
		replies, err := s.writeAll(w.ctx, v, q, c)
		if errors.Is(err, errGap) && v.code != nil {
			return ErrFenced // Only a later generation can safely take this write back.
		}
		if errors.Is(err, errGap) {
			// Some copy is not what the writer knew it to be.
			agreed, err := s.agree(w.ctx, v)
			if err == nil && agreed.Version != q.Version {
				q.Base = baseOf(agreed)
			}
			return errors.Join(err, errChanged)
		}
		if err == nil {
			w.noteSent(v.group.Members(), q.Version)
			if !replies[0].Empty {
				base = q.Version
			}
		}
		return err
	})
	return base, attempts == 1, err
}

func (s *Service) writeAll(ctx context.Context, v view, q writeRequest, c change) ([]writeReply, error) {
	share := func(disk ids.Disk) writeRequest {
		q := q
		q.Extents = c.extents[v.group.ShardOf(disk)]
		return q
	}
	alone := func(ctx context.Context, disk ids.Disk) (writeReply, error) { return s.writeTo(ctx, disk, share(disk)) }
	return gatherBy(ctx, s.peers, v, v.group.Members(), alone, func(e errand[writeReply]) {
		if q := share(e.disk); q.small() && slices.Contains(v.group.InSync, e.disk) {
			s.courierTo(e.disk).post(parcel{q, e})
		} else {
			e.start()
		}
	})
}

func (s *Service) writeTo(ctx context.Context, disk ids.Disk, q writeRequest) (r writeReply, err error) {
	if d := s.disks.get(disk); d != nil {
		r, err = d.write(ctx, q)
	} else {
		r, _, err = opWrite.call(ctx, s.peers, disk, q, payload(nil, q.Extents)...)
	}
	if err == nil {
		s.noteFull(disk, r.Fullness)
	} else if errors.Is(err, store.ErrNoSpace) {
		s.noteFull(disk, jammed)
	}
	return r, err
}
