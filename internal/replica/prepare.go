package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// change is what a write does to each shard. Copies are all shard 0.
type change struct {
	extents [][]store.Extent
	coded   *buffer.Buffer // Holds the shards' data.
}

func (c change) changesNothing(base ids.Version) bool {
	all := c.extents[len(c.extents)-1] // Parity has every stripe.
	return len(all) == 0 || base.IsZero() && !slices.ContainsFunc(all, func(e store.Extent) bool { return e.Kind != store.Absent })
}

// part is one request's share of a write.
type part struct {
	request *request
	extents []store.Extent
}

func extentsIn(parts []part) (all []store.Extent) {
	for _, p := range parts {
		all = append(all, p.extents...)
	}
	return all
}

// prepare turns a batch into whole blocks, leaving out the requests that fail.
func (w *Writer) prepare(v view, base ids.Version, batch []*request) (change, error) {
	room, err := w.roomAfterUndos(v, base, batch)
	if err != nil {
		return change{}, err
	}
	parts := make([]part, 0, len(batch))
	for _, r := range batch {
		extents, err := w.extentsOf(v, base, r)
		switch r.err = nil; {
		case errors.Is(err, ErrDamaged):
			r.err = err
		case err != nil:
			return change{}, err
		case room != nil && !fit(extents, room):
			r.err = ErrNoSpace
		default:
			parts = append(parts, part{r, extents})
		}
	}
	if v.code != nil {
		return w.encode(v, base, parts)
	}
	return change{extents: [][]store.Extent{extentsIn(parts)}}, nil
}

// roomAfterUndos is room, but gives disks that take no data the time to drop their
// undos. Overwrites alone can fill a disk with those, for a moment.
func (w *Writer) roomAfterUndos(v view, base ids.Version, batch []*request) (*store.Blocks, error) {
	var pause backoff
	for began := time.Now(); ; {
		room, err := w.room(v, base, batch)
		if room == nil || err != nil || v.code == nil || w.service.fullest(v.group.InSync) != jammed || time.Since(began) > markOverdue {
			return room, err
		}
		if err := pause.wait(w.ctx); err != nil {
			return nil, err
		}
	}
}

// extentsOf returns a request as whole blocks, having read those that it sets only
// a part of.
func (w *Writer) extentsOf(v view, base ids.Version, r *request) ([]store.Extent, error) {
	if r.ifAbsent != nil {
		return w.stillAbsent(v, base, r)
	}
	var old map[int][]byte
	for _, block := range r.edges() {
		contents, _, err := w.readWhole(v, base, block, 1)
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

// readWhole returns what some blocks read as before a write, and those that the top
// layer is known to store.
func (w *Writer) readWhole(v view, base ids.Version, block, count int) ([]byte, store.Blocks, error) {
	contents := make([]byte, count*ids.BlockSize)
	reply, err := w.readAt(v, base, readRequest{Block: block, Count: count}, contents)
	if err == nil {
		err = w.service.inherit(w.ctx, v, reply.Present, block, contents)
	}
	return contents, reply.Own, err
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
