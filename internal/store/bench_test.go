package store

import (
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

const benchObjects = 256 // 1 GiB.

// inParallel shares the benchmark's iterations among depth workers.
func inParallel(b *testing.B, depth, bytes int, work func(worker, i int, buf []byte) error) {
	b.ReportAllocs()
	b.SetBytes(int64(bytes))
	b.ResetTimer()
	var started atomic.Int64
	var workers sync.WaitGroup
	for worker := range depth {
		workers.Go(func() {
			buf := buffer.Get(bytes)
			for i := 0; started.Add(1) <= int64(b.N); i++ {
				if err := work(worker, i, buf.Bytes); err != nil {
					b.Error(err)
					return
				}
			}
		})
	}
	workers.Wait()
	b.StopTimer()
}

func writeAt(s *Store, object, block int, data []byte) error {
	_, err := s.Apply(Change{Key: keyOf(object), Layer: 1, Extents: []Extent{{block, len(data) / ids.BlockSize, Data, data}}})
	return err
}

func BenchmarkData(b *testing.B) {
	s := openReal(b, Config{FS: disk.OS{}})
	for object := range benchObjects {
		must(b, writeAt(s, object, 0, pattern(1, ids.BlocksPerObject)))
	}
	write := func(depth, blocks int) func(*testing.B) {
		return func(b *testing.B) {
			inParallel(b, depth, blocks*ids.BlockSize, func(worker, _ int, buf []byte) error {
				return writeAt(s, rand.IntN(benchObjects/depth)*depth+worker, rand.IntN(1024/blocks)*blocks, buf)
			})
			must(b, s.Checkpoint())
		}
	}
	read := func(blocks int, noWait bool) func(*testing.B) {
		return func(b *testing.B) {
			inParallel(b, 1, blocks*ids.BlockSize, func(_, _ int, buf []byte) error {
				_, err := s.Read(Read{Key: keyOf(rand.IntN(16)), Block: rand.IntN(1024/blocks) * blocks, Into: buf, NoWait: noWait})
				return err
			})
		}
	}
	b.Run("Write4KiB", write(1, 1))
	b.Run("Write4KiBDepth16", write(16, 1))
	b.Run("Write1MiBDepth4", write(4, 256))
	b.Run("Read1MiB", read(256, false))
	b.Run("Read4KiB", read(1, false))
	b.Run("Read4KiBNoWait", read(1, true))
}

func BenchmarkFill1MiBDepth4(b *testing.B) {
	s := openReal(b, Config{FS: disk.OS{}})
	inParallel(b, 4, mib, func(worker, i int, buf []byte) error { return writeAt(s, i/4*4+worker, i%4*256, buf) })
}

// BenchmarkOpen opens as many objects as 1 TiB holds, with changes to replay.
func BenchmarkOpen(b *testing.B) {
	const objects, changed = 1 << 18, 3000
	s := openReal(b, Config{FS: disk.OS{}})
	put := func(count int, kind Kind) {
		var workers sync.WaitGroup
		for worker := range 256 {
			workers.Go(func() {
				for i := worker; i < count; i += 256 {
					key := Key{Volume: ids.Volume(i % 10), Group: ids.Group(i % 4096), Index: ids.Index(i)}
					if _, err := s.Apply(Change{Key: key, Layer: 1, Extents: []Extent{{Count: 1, Kind: kind}}}); err != nil {
						b.Error(err)
					}
				}
			})
		}
		workers.Wait()
	}
	put(objects, Zero)
	must(b, s.Checkpoint())
	crash := func() {
		s.mu.Lock()
		_ = s.fail(ErrClosed)
		s.mu.Unlock()
		must(b, s.Close())
	}
	put(changed, Lost)
	crash()
	var before, after runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&before)
	for b.Loop() {
		var err error
		s, err = Open(s.config)
		must(b, err)
		crash()
	}
	s.cache.init(0)
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&after)
	b.ReportMetric(float64(after.HeapAlloc-before.HeapAlloc)/mib, "MiB/TiB")
	runtime.KeepAlive(s)
}
