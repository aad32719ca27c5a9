package store

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Info describes an object. It is zero if there is no such object, and has no
// layers if the object is a tombstone.
type Info struct {
	Version ids.Version
	Layers  []LayerInfo // Ascending by id, and without the UndoLayer.
	Undo    bool        // It has an UndoLayer.
}

// LayerInfo describes a layer of an object.
type LayerInfo struct {
	ID ids.Layer
	// Digest is equal on all disks whose Sums for the layer are equal.
	Digest uint64
}

// Entry is an object in a listing.
type Entry struct {
	Key
	Info
}

func (o *object) info() Info {
	if o == nil {
		return Info{}
	}
	info := Info{Version: o.version, Layers: slices.Grow([]LayerInfo(nil), len(o.layers))}
	for _, l := range o.layers {
		if info.Undo = l.id == UndoLayer; !info.Undo {
			info.Layers = append(info.Layers, LayerInfo{l.id, l.apparent().digest})
		}
	}
	return info
}

// allLayers returns a copy of the layers of an object, which may be nil.
func (o *object) allLayers() []layer {
	if o == nil {
		return nil
	}
	return slices.Clone(o.layers)
}

func compareKeys(a, b Key) int {
	return cmp.Or(cmp.Compare(a.Volume, b.Volume), cmp.Compare(a.Index, b.Index),
		cmp.Compare(a.Shard, b.Shard), cmp.Compare(a.Group, b.Group))
}

// Stat describes an object. Like the listings, it never waits for I/O.
func (s *Store) Stat(key Key) Info {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.table.object(key).info()
}

// Groups returns the groups that have objects or tombstones, in order.
func (s *Store) Groups() []ids.Group {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.table.groups))
}

// List returns a group's objects and tombstones, by volume, index and shard.
func (s *Store) List(group ids.Group) (entries []Entry) {
	s.mu.Lock()
	for _, o := range s.table.groups[group] {
		entries = append(entries, Entry{o.key, o.info()})
	}
	s.mu.Unlock()
	slices.SortFunc(entries, func(a, b Entry) int { return compareKeys(a.Key, b.Key) })
	return entries
}

// Volumes returns the volumes that have objects, tombstones or a mark, in order.
func (s *Store) Volumes() []ids.Volume {
	s.mu.Lock()
	volumes := slices.AppendSeq(slices.Collect(maps.Keys(s.table.volumes)), maps.Keys(s.table.marks))
	s.mu.Unlock()
	slices.Sort(volumes)
	return slices.Compact(volumes)
}

// Keys returns a volume's objects and tombstones, by index and shard.
func (s *Store) Keys(volume ids.Volume) []Key {
	return s.keys(volume, func(*object) bool { return true })
}

// Unsettled returns those Keys whose version is after the volume's mark.
func (s *Store) Unsettled(volume ids.Volume) []Key {
	mark := s.Mark(volume)
	return s.keys(volume, func(o *object) bool { return o.version.After(mark) })
}

func (s *Store) keys(volume ids.Volume, wanted func(*object) bool) (keys []Key) {
	s.mu.Lock()
	for _, o := range s.table.objectsOf(volume) {
		if wanted(o) {
			keys = append(keys, o.key)
		}
	}
	s.mu.Unlock()
	slices.SortFunc(keys, compareKeys)
	return keys
}

// WithUndo returns the objects that have an UndoLayer, in order.
func (s *Store) WithUndo() (keys []Key) {
	s.mu.Lock()
	for o := range s.table.undos {
		keys = append(keys, o.key)
	}
	s.mu.Unlock()
	slices.SortFunc(keys, compareKeys)
	return keys
}

// VolumeBytes returns the size of a volume's Data blocks, in all layers.
func (s *Store) VolumeBytes(volume ids.Volume) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if v := s.table.volumes[volume]; v != nil {
		return v.blocks * ids.BlockSize
	}
	return 0
}

// Mark returns a volume's settled mark.
func (s *Store) Mark(volume ids.Volume) ids.Version {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.table.marks[volume].latest
}

// SetMark raises a volume's settled mark. The next checkpoint saves it, and
// only then are the tombstones at or below it dropped.
func (s *Store) SetMark(volume ids.Volume, version ids.Version) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m := s.table.marks[volume]; version.After(m.latest) {
		s.table.marks[volume] = mark{version, m.durable}
		s.table.dirtyMarks[volume] = struct{}{}
	}
}

// ForgetMark drops the mark of a deleted volume, durably by the next checkpoint.
func (s *Store) ForgetMark(volume ids.Volume) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, ok := s.table.marks[volume]; ok {
		delete(s.table.marks, volume)
		s.table.dirtyMarks[volume] = struct{}{}
	}
}
