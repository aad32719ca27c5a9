package sim

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/ids"
)

// sectorSize is the unit in which a write that fails is old or new.
const sectorSize = 512

type sector [sectorSize]byte

// Model is what a volume should hold. The zero Model is all zeros. Its methods
// may be called concurrently.
type Model struct {
	mu sync.Mutex
	// sectors has, for each one that was written, all that it may hold, oldest
	// first. There are several only after writes that failed.
	sectors map[int64][]sector
}

// Pattern returns bytes that differ from place to place and from seed to seed.
func Pattern(seed uint64, length int64) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	p := make([]byte, length)
	_, _ = rand.NewChaCha8(key).Read(p) // It cannot fail.
	return p
}

// Clone returns a model that is equal now, for a snapshot or a clone.
func (m *Model) Clone() *Model {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Model{sectors: maps.Clone(m.sectors)}
}

// Write notes a write that was acknowledged.
func (m *Model) Write(off int64, p []byte) { m.change(off, int64(len(p)), p, true) }

// Trim notes a trim that was acknowledged.
func (m *Model) Trim(off, length int64) { m.change(off, length, nil, true) }

// change notes a write of p, or with nil a trim. Unless it is certain, each sector
// may also be as it was.
func (m *Model) change(off, length int64, p []byte, certain bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.sectors == nil {
		m.sectors = map[int64][]sector{}
	}
	for n, part := range sectorsOf(off, length) {
		old := m.choices(n)
		now := slices.Clone(old)
		for i := range now {
			if clear(now[i][part.from:part.to]); p != nil {
				copy(now[i][part.from:part.to], p[part.at:])
			}
		}
		if !certain {
			now = slices.Concat(old, now)
		}
		if m.sectors[n] = slices.Compact(now); slices.Equal(m.sectors[n], unwritten) {
			delete(m.sectors, n)
		}
	}
}

var unwritten = []sector{{}}

func (m *Model) choices(n int64) []sector {
	if choices := m.sectors[n]; choices != nil {
		return choices
	}
	return unwritten
}

// Check returns an error unless p is what the volume may hold at off. Once a sector
// has been seen to hold a write that failed, it may not go back.
func (m *Model) Check(off int64, p []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for n, part := range sectorsOf(off, int64(len(p))) {
		choices, got := m.choices(n), p[part.at:][:part.to-part.from]
		i := slices.IndexFunc(choices, func(s sector) bool { return bytes.Equal(s[part.from:part.to], got) })
		if i < 0 {
			want := choices[len(choices)-1][part.from:part.to]
			for ; got[0] == want[0]; got, want = got[1:], want[1:] {
				part.at++
			}
			return fmt.Errorf("at byte %d there is %.16x, and there should be %.16x", off+part.at, got, want)
		}
		if i > 0 {
			m.sectors[n] = choices[i:]
		}
	}
	return nil
}

// objects returns the objects that may hold anything but zeros, with repeats.
func (m *Model) objects() (indexes []ids.Index) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for n := range m.sectors {
		indexes = append(indexes, ids.Index(n*sectorSize/ids.ObjectSize))
	}
	return indexes
}

// sectorPart is the bytes from..to of a sector, which lie at `at` within a range.
type sectorPart struct{ from, to, at int64 }

func sectorsOf(off, length int64) iter.Seq2[int64, sectorPart] {
	return func(yield func(int64, sectorPart) bool) {
		for at := int64(0); at < length; {
			from := (off + at) % sectorSize
			to := min(sectorSize, from+length-at)
			if !yield((off+at)/sectorSize, sectorPart{from, to, at}) {
				return
			}
			at += to - from
		}
	}
}
