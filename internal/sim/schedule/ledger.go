package schedule

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
)

// version numbers the writes to one stripe. Version 0 is the zeros that it began as.
type version int

// unreadable is the version of a stripe that no set of disks can supply.
const unreadable version = -1

// stripe is the unit that a disaster writes and judges: one block of a volume of
// copies, or K blocks of a coded one. Each disk holds one block of it.
type stripe struct {
	object ids.Index
	number int // Within the object, and so the block on each disk.

	writes []write // By version.
	// acknowledged is what a read must return, unless a loss excuses it.
	acknowledged version
	// surviving is the newest version that the disks still in the cluster could supply,
	// at most acknowledged. Only the faults may lower it. Kelpie never may.
	surviving version
	// doubted is set by a recovery or a restore. Until the next write, the stripe
	// may then go back to surviving. It may never go back further.
	doubted bool
	rotted  bool
	// unprovable is set while a rotten stripe survives only in former copies of an object
	// that has been written since. Kelpie cannot tell that their block is still current.
	unprovable bool
	// forfeit is set by the recovery of a code with too few shards, if the object's last
	// write got no answer. Until the next write, the stripe may be lost.
	forfeit bool
}

// write is what one version of a stripe holds.
type write struct {
	data   []byte
	shards [][]byte // For copies there is one, which is data.
	// counts is the version itself, once that was acknowledged or read. Until then
	// it is the version that it was written over, since either may turn up.
	counts version
}

func (s *stripe) String() string { return fmt.Sprintf("stripe %d of object %d", s.number, s.object) }

func (s *stripe) offset() int64 {
	return s.object.Offset() + int64(s.number*len(s.writes[0].data))
}

// begin adds a version that is about to be written.
func (s *stripe) begin(scheme catalog.Scheme, data []byte) version {
	w := write{data: data, shards: slices.Collect(slices.Chunk(data, ids.BlockSize)), counts: s.acknowledged}
	if scheme.Coded() {
		for range scheme.M {
			w.shards = append(w.shards, make([]byte, ids.BlockSize))
		}
		if err := erasure.For(scheme.K, scheme.M, scheme.Cauchy).Encode(w.shards); err != nil {
			panic(err) // The shards are all of one length.
		}
	}
	s.writes = append(s.writes, w)
	return version(len(s.writes) - 1)
}

// settle makes v what every later read must return. Unanswered writes that were
// sent after it may still land.
func (s *stripe) settle(v version) {
	for later := v + 1; int(later) < len(s.writes); later++ {
		if s.writes[later].counts != later {
			s.writes[later].counts = v
		}
	}
	s.writes[v].counts, s.acknowledged = v, v
}

// checkRead judges the data that a read has returned.
func (s *stripe) checkRead(data []byte, zerosExcused bool) error {
	v := version(slices.IndexFunc(s.writes, func(w write) bool { return bytes.Equal(w.data, data) }))
	if v < 0 {
		return fmt.Errorf("%v reads as bytes that were never written to it", s)
	}
	switch counts := s.writes[v].counts; {
	case counts >= s.acknowledged:
	case !s.doubted || counts < s.surviving:
		return fmt.Errorf("%v reads as version %d; version %d was acknowledged, and the surviving disks held version %d",
			s, v, s.acknowledged, s.surviving)
	case v == 0 && !zerosExcused:
		return fmt.Errorf("%v reads as zeros in place of version %d, which was lost", s, s.acknowledged)
	}
	s.settle(v)
	return nil
}

// holding is a sound block of a stripe on some disk.
type holding struct {
	stripe  *stripe
	version version
	shard   ids.Shard
	// stored is the version of the whole object. Shards decode only with those of the same.
	stored ids.Version
}

// holdingsOf reads the stripes straight from a store, whatever the catalog says of it.
func holdingsOf(st *store.Store, volume ids.Volume, stripes []*stripe) (held []holding) {
	block := make([]byte, ids.BlockSize)
	for _, key := range st.Keys(volume) {
		for _, s := range stripes {
			if s.object != key.Index {
				continue
			}
			result, err := st.Read(store.Read{Key: key, Block: s.number, Into: block})
			v := slices.IndexFunc(s.writes, func(w write) bool { return bytes.Equal(w.shards[key.Shard], block) })
			if err == nil && v > 0 {
				held = append(held, holding{s, version(v), key.Shard, result.Version})
			}
		}
	}
	return held
}

// newestIn returns the newest version that can be read from needed different shards, but
// no newer than the acknowledged one. If fit is not nil, it says which decode together.
func (s *stripe) newestIn(held []holding, needed int, fit func(a, b holding) bool) version {
	if s.acknowledged == 0 {
		return 0
	}
	newest := unreadable
	for _, h := range held {
		var shards erasure.Shards
		for _, other := range held {
			if other.version == h.version && (fit == nil || fit(h, other)) {
				shards = shards.With(other.shard)
			}
		}
		if shards.Count() >= needed {
			newest = max(newest, min(s.writes[h.version].counts, s.acknowledged))
		}
	}
	return newest
}

// newStripes returns a few stripes in each of some objects.
func newStripes(scheme catalog.Scheme, objects int) (stripes []*stripe) {
	for object := range ids.Index(objects) {
		for _, number := range []int{0, 9} {
			s := &stripe{object: object, number: number}
			s.begin(scheme, make([]byte, scheme.Needed()*ids.BlockSize))
			stripes = append(stripes, s)
		}
	}
	return stripes
}

// freshData returns bytes that no other write of the schedule has.
func freshData(d dice, scheme catalog.Scheme) []byte {
	return sim.Pattern(d.Uint64(), int64(scheme.Needed()*ids.BlockSize))
}
