package schedule

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/volume"
)

var errUnread = errors.New("a snapshot could not be read")

// compare checks the ranges in which f differs from another snapshot of its volume,
// or from zeros.
func (s *schedule) compare(d dice, f *frozen, snapshots []*frozen) error {
	base := pick(d, slices.DeleteFunc(slices.Clone(snapshots), func(other *frozen) bool { return other.volume != f.volume }))
	if base == f {
		base = &frozen{name: "zeros"}
	} else if !s.know(d, base) {
		return errUnread
	}
	if !s.know(d, f) {
		return errUnread
	}
	var ranges []volume.Range
	err := s.command(d, "diff "+f.name+" since "+base.name, func(ctx context.Context, p *node.Parts) error {
		for r, err := range p.Gateway.Ranges(ctx, f.ref, base.ref.Layer) {
			if err != nil {
				return err
			}
			ranges = append(ranges, r)
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := s.layout.checkRanges(ranges, base.contents(), f.contents()); err != nil {
		s.fail("the changes in %s since %s: %v", f.name, base.name, err)
	}
	return nil
}

// checkRanges returns an error unless applying ranges to before would give after.
func (l *layout) checkRanges(ranges []volume.Range, before, after map[int]stamp) error {
	for i, c := range l.cells {
		got, want := make([]byte, c.end-c.off), make([]byte, c.end-c.off)
		c.fill(got, before[i])
		c.fill(want, after[i])
		for _, r := range ranges {
			if from, to := max(r.Offset, c.off)-c.off, min(r.Offset+r.Length, c.end)-c.off; from < to {
				if clear(got[from:to]); !r.Zero {
					copy(got[from:to], want[from:to])
				}
			}
		}
		if !bytes.Equal(got, want) {
			return fmt.Errorf("bytes %d to %d went from %d to %d, but the ranges are %+v", c.off, c.end, before[i], after[i], ranges)
		}
	}
	return nil
}

// auditBeneath checks that a copy with a write which another copy lacks still has
// what that write hides. The write may yet be taken back, and the other copy may
// fetch the lower layers from this one before that.
func (s *schedule) auditBeneath(v *subject) {
	state := s.Latest()
	now := state.Volume(v.id)
	if !exists(state, v.ref()) || now.Pruned == 0 {
		return
	}
	for index := range now.Objects() {
		key := store.Key{Volume: v.id, Group: now.Group(index), Index: index}
		var copies []*store.Store
		for _, disk := range state.Group(key.Group).InSync {
			if st := s.Store(disk); st != nil {
				copies = append(copies, st)
			}
		}
		for _, ahead := range copies {
			for _, behind := range copies {
				if lacks := s.lacksBeneath(now, key, ahead, behind); lacks && s.Latest() == state {
					s.fail("%s has dropped blocks of %v under a write that %s lacks",
						state.DescribeDisk(ahead.Label().Disk), key, state.DescribeDisk(behind.Label().Disk))
				}
			}
		}
	}
}

func (s *schedule) lacksBeneath(v *catalog.Volume, key store.Key, ahead, behind *store.Store) bool {
	older := behind.Stat(key).Version
	if !ahead.Stat(key).Version.After(older) {
		return false
	}
	scratch := buffer.Get(ids.ObjectSize)
	defer scratch.Release()
	var failed error
	present := func(st *store.Store, top bool) store.Blocks {
		sees := func(l ids.Layer) bool { return v.Chain.Has(l) && (l == v.Top()) == top }
		r, err := st.Read(store.Read{Key: key, Sees: sees, Into: scratch.Bytes, NoWait: true})
		failed = errors.Join(failed, err)
		return r.Present
	}
	lacking := present(behind, false).Without(present(behind, true)).Without(present(ahead, false))
	return failed == nil && !lacking.Empty() && behind.Stat(key).Version == older
}

// collectWithin is how soon a healthy cluster frees what nothing shows.
const collectWithin = time.Minute

func (s *schedule) awaitCollection() {
	var err error
	for ctx := s.Within(collectWithin); ; {
		if err = s.findGarbage(); err == nil || !sleep(ctx, 500*time.Millisecond) {
			break
		}
	}
	s.OK(err)
}

func (s *schedule) findGarbage() error {
	state := s.Latest()
	for disk := range state.Disks {
		st := s.Store(disk)
		for _, id := range st.Volumes() {
			for _, key := range st.Keys(id) {
				if err := checkNeeded(state, st, key); err != nil {
					return fmt.Errorf("%s still has garbage in %v: %w", state.DescribeDisk(disk), key, err)
				}
			}
		}
	}
	return nil
}

// checkNeeded returns an error unless some view shows each block of an object.
func checkNeeded(state *catalog.State, st *store.Store, key store.Key) error {
	v := state.Volume(key.Volume)
	if v == nil || !state.Group(key.Group).Keeps(st.Label().Disk) {
		return errors.New("the volume is gone, or the group has moved")
	}
	covered := map[*catalog.View]store.Blocks{}
	for _, layer := range slices.Backward(st.Stat(key).Layers) {
		sums, err := st.Sums(key, layer.ID)
		if err != nil {
			return err
		}
		var present store.Blocks
		for block, sum := range sums {
			if sum.Kind() != store.Absent {
				present.Set(block)
			}
		}
		unseen := present
		for view := range v.Views() {
			if above := covered[view]; view.Chain.Has(layer.ID) {
				unseen = unseen.Within(above)
				above.Add(present)
				covered[view] = above
			}
		}
		if !unseen.Empty() {
			return fmt.Errorf("no view shows %d blocks of layer %d", unseen.Count(), layer.ID)
		}
	}
	return nil
}
