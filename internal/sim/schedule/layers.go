package schedule

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/volume"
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
				if lacksBeneath(now, key, ahead, behind) && s.Latest() == state {
					s.fail("%s has dropped blocks of %v under a write that %s lacks",
						state.DescribeDisk(ahead.Label().Disk), key, state.DescribeDisk(behind.Label().Disk))
				}
			}
		}
	}
}

func lacksBeneath(v *catalog.Volume, key store.Key, ahead, behind *store.Store) bool {
	older := behind.Stat(key).Version
	if !ahead.Stat(key).Version.After(older) {
		return false
	}
	var failed error
	present := func(st *store.Store, top bool) (all store.Blocks) {
		for _, layer := range st.Stat(key).Layers {
			if v.Chain.Has(layer.ID) && (layer.ID == v.Top()) == top {
				blocks, err := presentIn(st, key, layer.ID)
				failed = errors.Join(failed, err)
				all.Add(blocks)
			}
		}
		return all
	}
	lacking := present(behind, false).Without(present(behind, true)).Without(present(ahead, false))
	return failed == nil && !lacking.Empty() && behind.Stat(key).Version == older
}

// collectWithin is how soon a healthy cluster frees what nothing shows.
const collectWithin = time.Minute

func (s *schedule) awaitCollection() {
	var err error
	for ctx := s.Within(collectWithin); ; {
		if err = s.findGarbage(); err == nil || !poll.Sleep(ctx, 500*time.Millisecond) {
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
		present, err := presentIn(st, key, layer.ID)
		if err != nil {
			return err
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

func presentIn(st *store.Store, key store.Key, layer ids.Layer) (present store.Blocks, err error) {
	sums, err := st.Sums(key, layer)
	for block := 0; err == nil && block < len(sums); block++ {
		if sums[block].Kind() != store.Absent {
			present.Set(block)
		}
	}
	return present, err
}
