package replica

import (
	"cmp"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// maxDamage bounds the lists of damage, which are for people to read.
const maxDamage = 4096

// Damage is a range of a volume that is bad on every copy.
type Damage struct {
	Volume         ids.Volume
	Offset, Length int64
}

// Damage returns the damage that this node's disks have found since they were
// opened, and that has not been overwritten.
func (s *Service) Damage() []Damage {
	var all []Damage
	state := s.catalog.State()
	for _, d := range s.Disks() {
		all = append(all, d.damage.list(state, func(key store.Key) bool {
			return state.Volume(key.Volume) != nil && d.inSync(state.Group(key.Group))
		})...)
	}
	slices.SortFunc(all, func(a, b Damage) int { return cmp.Or(cmp.Compare(a.Volume, b.Volume), cmp.Compare(a.Offset, b.Offset)) })
	return all[:min(len(all), maxDamage)]
}

// damageLog holds the blocks of one disk that no copy could mend.
type damageLog struct {
	mu      sync.Mutex
	objects map[store.Key]store.Blocks
}

// set records an object's lost blocks.
func (l *damageLog) set(key store.Key, lost store.Blocks) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.objects, key)
	if lost.Empty() {
		return
	}
	if l.objects == nil {
		l.objects = map[store.Key]store.Blocks{}
	}
	if len(l.objects) < maxDamage {
		l.objects[key] = lost
	}
}

func (l *damageLog) overwritten(c store.Change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lost, ok := l.objects[c.Key]
	if !ok {
		return
	}
	for _, e := range c.Extents {
		for i := range e.Count {
			lost.Clear(e.Block + i)
		}
	}
	if l.objects[c.Key] = lost; lost.Empty() {
		delete(l.objects, c.Key)
	}
}

// list returns the damage to the objects that still matter, and forgets the rest.
func (l *damageLog) list(state *catalog.State, matters func(store.Key) bool) (all []Damage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, lost := range l.objects {
		if matters(key) {
			all = append(all, rangesOf(state, key, lost)...)
		} else {
			delete(l.objects, key)
		}
	}
	return all
}

func rangesOf(state *catalog.State, key store.Key, b store.Blocks) (ranges []Damage) {
	if code := codeOf(state, key.Group.Policy()); code != nil {
		b = code.BlocksOn(key.Shard, b)
	}
	for block, count := range b.Runs() {
		ranges = append(ranges, Damage{key.Volume, key.Index.Offset() + int64(block)*ids.BlockSize, int64(count) * ids.BlockSize})
	}
	return ranges
}
