package sim

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// Ref returns what the catalog calls NAME or NAME@SNAP.
func (c *Cluster) Ref(name string) catalog.Ref {
	c.Helper()
	volume, snapshot, frozen := strings.Cut(name, "@")
	v, err := c.State().VolumeNamed(volume)
	c.OK(err)
	if !frozen {
		return catalog.Ref{Volume: v.ID}
	}
	for _, s := range v.Snapshots {
		if s.Name == snapshot && !s.Deleted {
			return catalog.Ref{Volume: v.ID, Layer: s.Top()}
		}
	}
	c.Fatalf("there is no snapshot %s", name)
	return catalog.Ref{}
}

// CheckEveryCopy reads the in-sync stores directly, and ends the test unless they
// agree with each other and with the model. Shards agree if their parity fits. It
// passes over the disks of nodes that are down. No write may be in flight or unsettled.
func (c *Cluster) CheckEveryCopy(v *Volume) {
	c.Helper()
	ref, state := c.Ref(v.Name), c.State()
	indexes := append(v.Model.objects(), c.storedObjects(state, ref)...)
	slices.Sort(indexes)
	object := buffer.Get(ids.ObjectSize)
	defer object.Release()
	for _, index := range slices.Compact(indexes) {
		if index >= state.View(ref).Objects() {
			continue
		}
		size := min(ids.ObjectSize, state.View(ref).Size-index.Offset())
		err := c.readCopies(state, ref, index, 0, object.Bytes)
		if err == nil {
			err = v.Model.Check(index.Offset(), object.Bytes[:size])
		}
		if err != nil {
			c.Fatalf("the copies of %s: %v", v.Name, err)
		}
	}
}

// storedObjects returns the objects that any disk has of ref or of its origins.
func (c *Cluster) storedObjects(state *catalog.State, ref catalog.Ref) (indexes []ids.Index) {
	for ; ref != (catalog.Ref{}); ref = state.View(ref).Origin {
		for id := range state.Disks {
			if s := c.Store(id); s != nil {
				for _, key := range s.Keys(ref.Volume) {
					indexes = append(indexes, key.Index)
				}
			}
		}
	}
	return indexes
}

// readCopies fills p with whole blocks of an object, if its copies agree on them.
func (c *Cluster) readCopies(state *catalog.State, ref catalog.Ref, index ids.Index, block int, p []byte) (err error) {
	view := state.View(ref)
	key := store.Key{Volume: ref.Volume, Group: state.Volume(ref.Volume).Group(index), Index: index}
	read := store.Read{Key: key, Sees: view.Chain.Has, Block: block, Into: p}
	var present store.Blocks
	if state.Group(key.Group).Coded {
		present, err = c.ReadShards(state, read, ref.Layer != 0)
	} else {
		present, err = c.readAlike(state, read)
	}
	if err != nil || view.Origin == (catalog.Ref{}) {
		return err
	}
	below := buffer.Get(len(p))
	defer below.Release()
	err = c.readCopies(state, view.Origin, index, block, below.Bytes)
	for i := range len(p) / ids.BlockSize {
		if !present.Has(block + i) {
			copy(p[i*ids.BlockSize:][:ids.BlockSize], below.Bytes[i*ids.BlockSize:])
		}
	}
	return err
}

// readAlike makes one read of every in-sync store that is open.
func (c *Cluster) readAlike(state *catalog.State, r store.Read) (present store.Blocks, err error) {
	var first ids.Disk
	want, scratch := r.Into, buffer.Get(len(r.Into))
	defer scratch.Release()
	for _, id := range state.Group(r.Key.Group).InSync {
		s := c.Store(id)
		if s == nil {
			continue
		}
		result, err := s.Read(r)
		switch {
		case err != nil:
			return present, fmt.Errorf("%v on %s: %w", r.Key, state.DescribeDisk(id), err)
		case first == 0:
			first, present, r.Into = id, result.Present, scratch.Bytes
		case !bytes.Equal(r.Into, want) || result.Present != present && state.Volume(r.Key.Volume).Origin != (catalog.Ref{}):
			return present, fmt.Errorf("%v differs between %s (%+v) and %s (%+v)", r.Key,
				state.DescribeDisk(first), c.Store(first).Stat(r.Key), state.DescribeDisk(id), s.Stat(r.Key))
		}
	}
	if first == 0 {
		return present, fmt.Errorf("no running node has an in-sync copy of %v", r.Key)
	}
	return present, nil
}
