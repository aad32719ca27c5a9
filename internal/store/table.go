package store

import (
	"cmp"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// table is what the store knows of every object without reading. It is the
// only part of memory that grows with the disk, so its types are packed tight.
type table struct {
	volumes    map[ids.Volume]*volume
	groups     map[ids.Group][]*object
	tombstones map[*object]struct{}
	marks      map[ids.Volume]mark
	thin       thinMaps
	drops      dropCounts
	used       int64
	// undos are the objects that have an UndoLayer, and undoBytes is its part of used.
	undos     map[*object]struct{}
	undoBytes int64
	stamp     uint32 // Counts changes.

	// What the index lacks.
	dirty      map[Key]struct{}
	dirtyMarks map[ids.Volume]struct{}
}

type volume struct {
	objects map[place]*object
	blocks  int64 // How many are Data.
}

// place is a Key within its volume.
type place struct {
	group ids.Group
	index ids.Index
	shard ids.Shard
}

func placeOf(k Key) place { return place{k.Group, k.Index, k.Shard} }

type object struct {
	key     Key
	version ids.Version
	layers  []layer // Ascending by id.
	inGroup uint32  // The object's position in its group.
	stamp   uint32  // The table's, at the last change.
}

// layer holds an outline field by field, which saves its padding.
type layer struct {
	id     ids.Layer
	digest uint64
	spans  uint64
	slot   uint32 // 0 until a checkpoint saves the map.
	blocks uint16
	lost   bool // The slot could not be read when last tried.
}

func (l *layer) outline() outline { return outline{l.digest, l.spans, l.blocks} }

// apparent returns the outline of the layer as callers see it.
func (l *layer) apparent() outline {
	if l.lost {
		return lostOutline
	}
	return l.outline()
}

type mark struct{ latest, durable ids.Version }

func newTable() table {
	return table{
		thin:       thinMaps{layers: map[layerKey][]thinBlock{}},
		volumes:    map[ids.Volume]*volume{},
		groups:     map[ids.Group][]*object{},
		tombstones: map[*object]struct{}{},
		undos:      map[*object]struct{}{},
		marks:      map[ids.Volume]mark{},
		dirty:      map[Key]struct{}{},
		dirtyMarks: map[ids.Volume]struct{}{},
	}
}

// objectsOf returns a volume's objects, which may be a nil map.
func (t *table) objectsOf(id ids.Volume) map[place]*object {
	if v := t.volumes[id]; v != nil {
		return v.objects
	}
	return nil
}

func (t *table) object(k Key) *object { return t.objectsOf(k.Volume)[placeOf(k)] }

func (o *object) find(id ids.Layer) (int, bool) {
	return slices.BinarySearchFunc(o.layers, id, func(l layer, id ids.Layer) int { return cmp.Compare(l.id, id) })
}

// layer returns a layer or nil. The pointer is good until the next change.
func (t *table) layer(id layerKey) *layer {
	if o := t.object(id.key); o != nil {
		if i, ok := o.find(id.layer); ok {
			return &o.layers[i]
		}
	}
	return nil
}

// setVersion returns an object, which starts as a tombstone if it is new.
func (t *table) setVersion(k Key, version ids.Version) *object {
	o := t.object(k)
	if o == nil {
		if t.volumes[k.Volume] == nil {
			t.volumes[k.Volume] = &volume{objects: map[place]*object{}}
		}
		o = &object{key: k, inGroup: uint32(len(t.groups[k.Group]))}
		t.volumes[k.Volume].objects[placeOf(k)] = o
		t.groups[k.Group] = append(t.groups[k.Group], o)
		t.tombstones[o] = struct{}{}
	}
	t.stamp++
	o.version, o.stamp = version, t.stamp
	return o
}

// setLayer adds or changes a layer, or drops it if the outline is empty.
func (t *table) setLayer(o *object, id ids.Layer, to outline, slot uint32) {
	t.thin.drop(layerKey{o.key, id})
	i, ok := o.find(id)
	if !ok {
		o.layers = slices.Insert(o.layers, i, layer{})
		delete(t.tombstones, o)
	}
	from := o.layers[i].outline()
	t.used += to.bytes() - from.bytes()
	if id == UndoLayer {
		t.changeUndo(o, from, to)
	}
	t.volumes[o.key.Volume].blocks += int64(to.blocks) - int64(from.blocks)
	o.layers[i] = layer{id: id, digest: to.digest, spans: to.spans, blocks: to.blocks, slot: slot}
	if to.spans == 0 {
		t.drops.note(o.key.Volume, id)
		if o.layers = slices.Delete(o.layers, i, i+1); len(o.layers) == 0 {
			t.tombstones[o] = struct{}{}
		}
	}
}

func (t *table) changeUndo(o *object, from, to outline) {
	t.undoBytes += to.bytes() - from.bytes()
	if to.spans == 0 {
		delete(t.undos, o)
	} else {
		t.undos[o] = struct{}{}
	}
}

func (t *table) remove(o *object) {
	k, v := o.key, t.volumes[o.key.Volume]
	for _, l := range o.layers {
		t.used -= l.outline().bytes()
		if l.id == UndoLayer {
			t.changeUndo(o, l.outline(), outline{})
		}
		v.blocks -= int64(l.blocks)
		t.drops.note(k.Volume, l.id)
		t.thin.drop(layerKey{k, l.id})
	}
	delete(t.tombstones, o)
	if delete(v.objects, placeOf(k)); len(v.objects) == 0 {
		delete(t.volumes, k.Volume)
	}
	group := t.groups[k.Group]
	last := len(group) - 1
	group[last].inGroup = o.inGroup
	group[o.inGroup] = group[last]
	if t.groups[k.Group] = slices.Delete(group, last, last+1); last == 0 {
		delete(t.groups, k.Group)
	}
}

// dropTombstones removes those that a durable mark has passed.
func (t *table) dropTombstones() {
	for o := range t.tombstones {
		if m := t.marks[o.key.Volume]; !m.durable.IsZero() && !o.version.After(m.durable) {
			t.remove(o)
			t.dirty[o.key] = struct{}{}
		}
	}
}

func (t *table) slotsInUse() *bitset {
	used := &bitset{}
	for _, group := range t.groups {
		for _, o := range group {
			for _, l := range o.layers {
				used.set(l.slot)
			}
		}
	}
	return used
}
