package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"testing/synctest"

	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var testLabel = Label{Cluster: 1, Node: 2, Disk: 3}

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

func wantError(t failer, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func keyOf(i int) Key {
	return Key{Volume: ids.Volume(1 + i%2), Group: ids.Group(i % 3), Index: ids.Index(i)}
}

// model is what a store should hold. Its objects never change, so a shallow
// copy is a snapshot.
type model map[Key]modelObject

type modelObject struct {
	version ids.Version
	layers  map[ids.Layer]map[int]modelBlock
}

type modelBlock struct {
	kind Kind
	data []byte
}

func (m model) with(c Change) model {
	o := modelObject{c.Version, map[ids.Layer]map[int]modelBlock{}}
	maps.Copy(o.layers, m[c.Key].layers)
	blocks := map[int]modelBlock{}
	maps.Copy(blocks, o.layers[c.Layer])
	undo := map[int]modelBlock{}
	save := func(block int) {
		if undo[block] = blocks[block]; blocks[block].kind == Absent {
			undo[block] = modelBlock{kind: Vacant}
		}
	}
	if len(c.Extents) == 0 {
		save(ids.BlocksPerObject - 1)
	}
	for _, e := range c.Extents {
		for i := range e.Count {
			save(e.Block + i)
			switch e.Kind {
			case Absent:
				delete(blocks, e.Block+i)
			case Data:
				blocks[e.Block+i] = modelBlock{Data, blockOf(e.Data, i)}
			default:
				blocks[e.Block+i] = modelBlock{kind: e.Kind}
			}
		}
	}
	if o.layers[c.Layer] = blocks; len(blocks) == 0 {
		delete(o.layers, c.Layer)
	}
	if c.Undo != KeepUndo {
		delete(o.layers, UndoLayer)
	}
	if c.Undo == SaveUndo {
		o.layers[UndoLayer] = undo
	}
	m = maps.Clone(m)
	m[c.Key] = o
	return m
}

func (m model) without(keys ...Key) model {
	m = maps.Clone(m)
	for _, key := range keys {
		delete(m, key)
	}
	return m
}

// compare returns the first way in which the store differs from the model.
func (m model) compare(s *Store) error {
	var listed []Key
	for _, group := range s.Groups() {
		for _, e := range s.List(group) {
			listed = append(listed, e.Key)
		}
	}
	slices.SortFunc(listed, compareKeys)
	if want := slices.SortedFunc(maps.Keys(m), compareKeys); !slices.Equal(listed, want) {
		return fmt.Errorf("the store lists %v, want %v", listed, want)
	}
	for key, o := range m {
		if err := errors.Join(o.compareInfo(s, key), o.compareRead(s, Read{Key: key}, o.reach()), o.compareUndo(s, key)); err != nil {
			return fmt.Errorf("%v: %w", key, err)
		}
	}
	return nil
}

// reach returns how many blocks are worth reading. The sums vouch for the rest.
func (o modelObject) reach() (count int) {
	for _, layer := range o.layers {
		for block := range layer {
			count = max(count, block)
		}
	}
	return min(count+blocksPerCell, ids.BlocksPerObject)
}

func (o modelObject) compareInfo(s *Store, key Key) error {
	var layers []LayerInfo
	for _, id := range slices.Sorted(maps.Keys(o.layers)) {
		var want Sums
		var digest uint64
		for block, b := range o.layers[id] {
			if want[block] = Sum(b.kind); b.kind == Data {
				want[block] = SumOf(key, block, b.data)
			}
			digest ^= digestTerm(block, want[block])
		}
		if got, err := s.Sums(key, id); err != nil || *got != want {
			return errors.Join(fmt.Errorf("layer %d has the wrong sums", id), err)
		}
		if id != UndoLayer {
			layers = append(layers, LayerInfo{id, digest})
		}
	}
	if got := s.Stat(key); got.Version != o.version || !slices.Equal(got.Layers, layers) || got.Undo != (o.layers[UndoLayer] != nil) {
		return fmt.Errorf("Stat gives %v, want %v %v", got, o.version, layers)
	}
	return nil
}

var zeroBlock [ids.BlockSize]byte

func (o modelObject) compareUndo(s *Store, key Key) error {
	if o.layers[UndoLayer] == nil {
		return nil
	}
	return o.compareRead(s, Read{Key: key, Undo: true}, o.reach())
}

func (o modelObject) compareRead(s *Store, r Read, count int) error {
	buf := scratch(count)
	defer buf.Release()
	first := r.Block
	r.Into = buf.Bytes
	got, err := s.Read(r)
	var damaged, lost, present, stored Blocks
	if damage, ok := errors.AsType[*DamageError](err); ok {
		damaged = damage.Blocks
	} else if err != nil {
		return err
	}
	layers, lowest := slices.Sorted(maps.Keys(o.layers)), ids.Layer(0)
	for block := first; block < first+count; block++ {
		var want modelBlock
		var from ids.Layer
		for _, id := range layers {
			if b, ok := o.layers[id][block]; ok && r.sees(id) {
				want, from = b, id
				present.Set(block)
			}
		}
		if from != 0 && (lowest == 0 || from < lowest) {
			lowest = from
		}
		if want.kind == Lost {
			lost.Set(block)
		}
		if want.kind != Data {
			want.data = zeroBlock[:]
		} else {
			stored.Set(block)
		}
		if !bytes.Equal(blockOf(buf.Bytes, block-first), want.data) {
			return fmt.Errorf("block %d has the wrong bytes (error: %w)", block, err)
		}
	}
	if got != (Result{o.version, present, stored, lowest}) || damaged != lost {
		return fmt.Errorf("Read gives %v and damage %x, want %v %v and %x", got, damaged, o.version, present, lost)
	}
	return nil
}

// rig is a store on a fake disk, beside its model.
type rig struct {
	*Store
	t      failer
	disk   *fakedisk.Disk
	config Config
	want   model
	seq    uint64
}

func newRig(t failer, seed uint64, c Config) *rig {
	t.Helper()
	r := &rig{t: t, disk: fakedisk.New(seed), config: c, want: model{}}
	r.config.FS, r.config.Dir = r.disk.FS(), "/disk"
	r.config.JournalSize = MinJournalSize
	must(t, Format(r.config, testLabel))
	must(t, r.open())
	return r
}

// story runs a test on a new rig, with a fake clock.
func story(t *testing.T, c Config, tell func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1, c)
		defer r.stop()
		tell(t, r)
	})
}

func (r *rig) open() error {
	r.config.FS = r.disk.FS()
	s, err := Open(r.config)
	if err == nil {
		r.Store = s
	}
	return err
}

// stop ends the store's goroutine, whether or not its disk still answers.
func (r *rig) stop() { _ = r.Close() }

func (r *rig) powerOff() {
	r.disk.PowerOff()
	r.stop()
}

func (r *rig) powerCycle() {
	r.t.Helper()
	r.powerOff()
	must(r.t, r.open())
}

func (r *rig) restart() {
	r.t.Helper()
	must(r.t, r.Close())
	must(r.t, r.open())
}

// data returns an extent that is unlike any other.
func (r *rig) data(block, count int) Extent {
	r.seq++
	return Extent{block, count, Data, pattern(r.seq, count)}
}

func (r *rig) change(object int, layer ids.Layer, extents ...Extent) Change {
	r.seq++
	return Change{Key: keyOf(object), Version: ids.Version{Generation: 1, Seq: r.seq}, Layer: layer, Extents: extents}
}

// try applies a change, and to the model too if the store takes it.
func (r *rig) try(c Change) error {
	_, err := r.Apply(c)
	if err == nil {
		r.want = r.want.with(c)
	}
	return err
}

// write changes layer 1 of an object.
func (r *rig) write(object int, extents ...Extent) {
	r.t.Helper()
	must(r.t, r.try(r.change(object, 1, extents...)))
}

func (r *rig) remove(keys ...Key) {
	r.t.Helper()
	must(r.t, r.Remove(keys...))
	r.want = r.want.without(keys...)
}

func (r *rig) check() {
	r.t.Helper()
	must(r.t, r.want.compare(r.Store))
}

// settle accepts either outcome of an operation that a crash interrupted.
func (r *rig) settle(ifApplied model) {
	r.t.Helper()
	if ifApplied != nil && r.want.compare(r.Store) != nil {
		r.want = ifApplied
	}
	r.check()
}

// checkSpace checks that the files take exactly what the model's blocks need,
// and that no cell or map has leaked.
func (r *rig) checkSpace() {
	r.t.Helper()
	must(r.t, r.Checkpoint())
	var blocks, layers int64
	cells := map[[3]uint64]bool{}
	for key, o := range r.want {
		layers += int64(len(o.layers))
		for id, layer := range o.layers {
			for block, b := range layer {
				if b.kind == Data {
					blocks++
					cells[[3]uint64{uint64(key.Index), uint64(id), uint64(block / blocksPerCell)}] = true
				}
			}
		}
	}
	if got := r.VolumeBytes(1) + r.VolumeBytes(2); got != blocks*ids.BlockSize {
		r.t.Fatalf("the volumes count %d bytes, want %d", got, blocks*ids.BlockSize)
	}
	r.chores.lock()
	defer r.chores.unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.cells.used.count != len(cells) || len(r.cache.entries) > r.cache.limit+1 {
		r.t.Fatalf("%d cells are in use, want %d; %d maps are cached", r.cells.used.count, len(cells), len(r.cache.entries))
	}
	fixed := 2*MinJournalSize + ids.BlockSize + int64(wholeBlocks(int(r.index.size)))
	if got, most := r.disk.Allocated()-fixed, blocks*ids.BlockSize+layers*slotSize; got > most {
		r.t.Fatalf("the files take %d bytes, want at most %d", got, most)
	}
}

func (r *rig) compact() error {
	r.chores.lock()
	defer r.chores.unlock()
	return r.judge(r.index.compact())
}
