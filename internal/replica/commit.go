package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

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
// its own error before anything is sent, so no write ever has to be undone.
func (w *Writer) commit(index ids.Index, o *object, batch []*request) error {
	s, known := w.service, knownKey{w.volume, w.generation, index}
	var q writeRequest
	err := w.retry(index, func(v view) (err error) {
		var ok bool
		if q.Base, ok = s.known.Get(known); !ok {
			agreed, err := s.agree(w.ctx, v)
			if err != nil {
				return err
			}
			q.Base = baseOf(agreed)
			s.known.Add(known, q.Base)
		}
		q.Layer = v.volume.Top()
		q.Extents, err = w.prepare(v, q.Base, batch)
		return err
	})
	if err != nil || len(q.Extents) == 0 {
		return err
	}
	base, quiet, err := w.send(index, o, q)
	if err != nil {
		return err
	}
	s.known.Add(known, base)
	if quiet {
		for _, r := range batch {
			r.data.Release()
		}
	}
	return nil
}

// send repeats a write until every member of one view has it, and returns the
// Base of the next. quiet says that no call is left that may still read the data.
func (w *Writer) send(index ids.Index, o *object, q writeRequest) (base ids.Version, quiet bool, err error) {
	s, attempts := w.service, 0
	q.Version, q.Mark = w.number(o)
	err = w.retry(index, func(v view) error {
		attempts++
		q.address = v.address()
		replies, err := s.writeAll(w.ctx, v, q)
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

func (s *Service) writeAll(ctx context.Context, v view, q writeRequest) ([]writeReply, error) {
	body := payload(q.Extents)
	return gather(ctx, s.peers, v, v.group.Members(), func(ctx context.Context, disk ids.Disk) (r writeReply, err error) {
		if d := s.disks[disk]; d != nil {
			r, err = d.write(ctx, q)
		} else {
			r, _, err = opWrite.call(ctx, s.peers, disk, q, body...)
		}
		if err == nil {
			s.noteFull(disk, r.Fullness)
		} else if errors.Is(err, store.ErrNoSpace) {
			s.noteFull(disk, jammed)
		}
		return r, err
	})
}

// prepare turns a batch into whole blocks, leaving out the requests that fail.
func (w *Writer) prepare(v view, base ids.Version, batch []*request) (all []store.Extent, err error) {
	room, err := w.room(v, base, batch)
	if err != nil {
		return nil, err
	}
	for _, r := range batch {
		extents, err := w.extentsOf(v, base, r)
		if r.err = nil; errors.Is(err, ErrDamaged) {
			r.err = err
			continue
		} else if err != nil {
			return nil, err
		}
		if room != nil && !fit(extents, room) {
			r.err = ErrNoSpace
			continue
		}
		all = append(all, extents...)
	}
	if base.IsZero() && !slices.ContainsFunc(all, func(e store.Extent) bool { return e.Kind != store.Absent }) {
		return nil, nil
	}
	return all, nil
}

// extentsOf returns a request as whole blocks, having read those that it sets only
// a part of.
func (w *Writer) extentsOf(v view, base ids.Version, r *request) ([]store.Extent, error) {
	if r.ifAbsent != nil {
		return w.stillAbsent(v, base, r)
	}
	var old map[int][]byte
	for _, block := range r.edges() {
		contents := make([]byte, ids.BlockSize)
		reply, err := w.readAt(v, base, readRequest{Block: block, Count: 1}, contents)
		if err == nil {
			err = w.service.inherit(w.ctx, v, reply.Present, block, contents)
		}
		if err != nil {
			return nil, err
		}
		if old == nil {
			old = map[int][]byte{}
		}
		old[block] = contents
	}
	return r.extents(old, blankOf(v, base)), nil
}

// blankOf returns the kind of block that reads as zeros: absent, unless anything
// may show through.
func blankOf(v view, base ids.Version) store.Kind {
	if v.unvouched() || v.volume.Origin.Volume != 0 || v.volume.Layered && !base.IsZero() {
		return store.Zero
	}
	return store.Absent
}

// readAt reads an object between its writes. Its version stands in for a lease.
func (w *Writer) readAt(v view, base ids.Version, q readRequest, into []byte) (readReply, error) {
	if base.IsZero() {
		return readReply{}, nil
	}
	r, err := w.service.readAny(w.ctx, v, q, into)
	if err == nil && r.Version != base {
		w.service.known.Remove(knownKey{w.volume, w.generation, v.key.Index})
		err = errChanged
	}
	return r, err
}
