package schedule

import (
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
)

// auditor looks at the in-sync stores behind the cluster's back. A bad copy is so
// found before a later write hides it, and though no client happens to read it.
func (s *schedule) auditor(d dice) {
	for s.pause(d.lapse(50*time.Millisecond, 500*time.Millisecond)) {
		volumes, snapshots := s.roster.living(s.Latest())
		for _, v := range volumes {
			s.auditBeneath(v)
		}
		s.auditVolume(pick(d, volumes))
		if f := pick(d, snapshots); f != nil && d.oneIn(2) {
			s.auditSnapshot(f)
		}
	}
}

func (s *schedule) auditVolume(v *subject) (missed int) {
	call := s.history.begin("", run{})
	return s.audit(v.ref(), func(state *catalog.State, disk ids.Disk, cells run, stamps []stamp) {
		e, now := *call, state.Volume(v.id)
		e.who, e.kind, e.cells, e.stamps = state.DescribeDisk(disk), glimpsed, cells, stamps
		if now.Settled == now.Generation {
			e.kind, e.fence = read, fenceOf(now)
		}
		s.finish(&e, v, &now.View)
		call = s.history.begin("", run{}) // Or the search would try the copies in every order.
	})
}

func (s *schedule) auditSnapshot(f *frozen) (missed int) {
	return s.audit(f.ref, func(state *catalog.State, disk ids.Disk, cells run, stamps []stamp) {
		if err := f.observe(cells, stamps); err != nil {
			s.fail("on %s: %v", state.DescribeDisk(disk), err)
		}
	})
}

// audit shows what each in-sync copy holds, and counts those that it could not read.
func (s *schedule) audit(ref catalog.Ref, show func(*catalog.State, ids.Disk, run, []stamp)) (missed int) {
	state := s.Latest()
	if !exists(state, ref) {
		return 0
	}
	for _, cells := range s.layout.pieces() {
		off, length := s.layout.bytes(cells)
		first := off / ids.BlockSize * ids.BlockSize
		data := buffer.Get(int((off + length - first + ids.BlockSize - 1) / ids.BlockSize * ids.BlockSize))
		for _, disk := range s.holders(state, ref, first) {
			if s.peek(state, ref, disk, first, data.Bytes) && s.Latest() == state {
				s.tally.operation("audit of a copy")
				show(state, disk, cells, s.layout.decode(cells, data.Bytes, first))
			} else {
				missed++
			}
		}
		data.Release()
	}
	return missed
}

func (s *schedule) holders(state *catalog.State, ref catalog.Ref, off int64) []ids.Disk {
	g := state.Group(state.Volume(ref.Volume).Group(ids.Index(off / ids.ObjectSize)))
	if g.Coded {
		return g.InSync[:1] // All the shards make one copy.
	}
	return g.InSync
}

// peek reads whole blocks from one copy, and what that lacks from any of the origin.
func (s *schedule) peek(state *catalog.State, ref catalog.Ref, disk ids.Disk, off int64, p []byte) bool {
	view, index := state.View(ref), ids.Index(off/ids.ObjectSize)
	key := store.Key{Volume: ref.Volume, Group: state.Volume(ref.Volume).Group(index), Index: index}
	block := int(off % ids.ObjectSize / ids.BlockSize)
	present, err := s.readCopy(state, disk, store.Read{Key: key, Sees: view.Chain.Has, Block: block, Into: p}, ref.Layer != 0)
	if err != nil || view.Origin == (catalog.Ref{}) {
		return err == nil
	}
	below := buffer.Get(len(p))
	defer below.Release()
	ok := slices.ContainsFunc(s.holders(state, view.Origin, off), func(d ids.Disk) bool {
		return s.peek(state, view.Origin, d, off, below.Bytes)
	})
	for at := 0; at < len(p); at += ids.BlockSize {
		if !present.Has(block + at/ids.BlockSize) {
			copy(p[at:at+ids.BlockSize], below.Bytes[at:])
		}
	}
	return ok
}

func (s *schedule) readCopy(state *catalog.State, disk ids.Disk, r store.Read, frozen bool) (store.Blocks, error) {
	if state.Group(r.Key.Group).Coded {
		present, err := s.ReadShards(state, r, frozen)
		if errors.Is(err, sim.ErrTorn) && s.Latest() == state {
			s.fail("%v", err)
		}
		return present, err
	}
	st := s.Store(disk)
	if st == nil {
		return store.Blocks{}, sim.ErrDown
	}
	result, err := st.Read(r)
	return result.Present, err
}
