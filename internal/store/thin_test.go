package store

import (
	"math/rand/v2"
	"testing"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestThinLayersAreReadWithoutTheirMapsUntilTheyChange(t *testing.T) {
	const layers = 60 // More than the cache has room for.
	story(t, Config{CacheSize: 8 * cachedMapSize}, func(t *testing.T, r *rig) {
		for layer := range layers {
			must(t, r.try(r.change(0, ids.Layer(layer+1), r.data(layer*3, 2))))
		}
		must(t, r.Checkpoint())
		read := Read{Key: keyOf(0), Into: make([]byte, layers*3*ids.BlockSize)}
		for range 2 { // The first pushes the highest layer's map out of the cache.
			_, err := r.Read(read)
			must(t, err)
		}
		read.NoWait = true
		must(t, r.resolve(read, plans.Get().(*plan)))

		must(t, r.try(r.change(0, 5, r.data(12, 3))))
		must(t, r.try(r.change(0, 7, Extent{Block: 18, Count: 2, Kind: Absent})))
		r.check()
		r.remove(keyOf(0))
		if thin := r.table.thin; len(thin.layers) != 0 || thin.bytes != 0 {
			t.Errorf("%d thin maps of %d bytes outlived their object", len(thin.layers), thin.bytes)
		}
	})
}

// BenchmarkLayers reads objects that have one layer, and objects that have 400.
func BenchmarkLayers(b *testing.B) {
	const objects, layers = 32, 400
	s := openReal(b, Config{FS: disk.OS{}})
	for object := range 2 * objects {
		must(b, writeAt(s, object, 0, pattern(1, ids.BlocksPerObject)))
	}
	errs := make(chan error)
	for object := range objects {
		go func() {
			var err error
			for layer := 2; layer <= layers && err == nil; layer++ {
				_, err = s.Apply(Change{Key: keyOf(object), Layer: ids.Layer(layer), Extents: []Extent{{rand.IntN(ids.BlocksPerObject), 1, Data, pattern(2, 1)}}})
			}
			errs <- err
		}()
	}
	for range objects {
		must(b, <-errs)
	}
	must(b, s.Checkpoint())
	for object := range 2 * objects { // This brings the data into the page cache.
		_, err := s.Read(Read{Key: keyOf(object), Into: make([]byte, ids.ObjectSize)})
		must(b, err)
	}
	read := func(first, blocks int) func(*testing.B) {
		return func(b *testing.B) {
			inParallel(b, 1, blocks*ids.BlockSize, func(_, _ int, buf []byte) error {
				_, err := s.Read(Read{Key: keyOf(first + rand.IntN(objects)), Block: rand.IntN(ids.BlocksPerObject/blocks) * blocks, Into: buf})
				return err
			})
		}
	}
	b.Run("4K/one", read(objects, 1))
	b.Run("4K/many", read(0, 1))
	b.Run("1M/one", read(objects, 256))
	b.Run("1M/many", read(0, 256))
}
