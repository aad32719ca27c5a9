package store

import (
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// dropCounts counts the layers that each volume's objects have lost. Volumes share its
// counters, so that it does not grow.
type dropCounts [256]uint64

func (c *dropCounts) of(volume ids.Volume) *uint64 { return &c[volume%ids.Volume(len(c))] }

func (c *dropCounts) note(volume ids.Volume, layer ids.Layer) {
	if layer != UndoLayer {
		*c.of(volume)++
	}
}

// Census returns the layers that a volume's objects have, in order and without the UndoLayer.
// drops changes whenever one of those objects loses a layer. It never waits for I/O.
func (s *Store) Census(volume ids.Volume) (layers []ids.Layer, drops uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := map[ids.Layer]bool{}
	for _, o := range s.table.objectsOf(volume) {
		for _, l := range o.layers {
			found[l.id] = true
		}
	}
	delete(found, UndoLayer)
	return slices.Sorted(maps.Keys(found)), *s.table.drops.of(volume)
}
