// Package speed runs the workloads of kelpie bench. A volume, a disk and a link
// all get the same ones, so that their figures can stand side by side.
package speed

import (
	"context"
	"crypto/rand"
	"math"
	mathrand "math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// Chunk is the size of the largest request.
const Chunk = 1 << 20

// Request reads or writes p, which is aligned for direct I/O.
type Request func(ctx context.Context, p []byte, off int64) error

// Target is something to measure. All of it is overwritten.
type Target struct {
	// Size is a multiple of Chunk.
	Size        int64
	Read, Write Request
}

// workload keeps depth requests of one size in flight.
type workload struct {
	do          Request
	size, depth int
	// next returns where the nth request goes, and whether to make it.
	next func(n int64, elapsed time.Duration) (off int64, more bool)
}

// Measure fills the target, and then runs each other workload for length. No
// request is in flight when it returns.
func (t Target) Measure(ctx context.Context, length time.Duration) (api.Speed, error) {
	once := func(n int64, _ time.Duration) (int64, bool) { return n * Chunk, n*Chunk < t.Size }
	inOrder := func(n int64, elapsed time.Duration) (int64, bool) {
		return n * Chunk % t.Size, n == 0 || elapsed < length
	}
	atRandom := func(n int64, elapsed time.Duration) (int64, bool) {
		return mathrand.Int64N(t.Size/ids.BlockSize) * ids.BlockSize, n == 0 || elapsed < length
	}
	var s api.Speed
	for _, step := range []struct {
		workload
		figure *int64
		unit   float64 // What one request adds to the figure.
	}{
		{workload{t.Write, Chunk, 8, once}, &s.FillBytesPerSecond, Chunk},
		{workload{t.Read, Chunk, 8, inOrder}, &s.SeqReadBytesPerSecond, Chunk},
		{workload{t.Read, ids.BlockSize, 1, atRandom}, &s.Read1IOPS, 1},
		{workload{t.Read, ids.BlockSize, 16, atRandom}, &s.Read16IOPS, 1},
		{workload{t.Write, ids.BlockSize, 1, atRandom}, &s.Commit1IOPS, 1},
		{workload{t.Write, ids.BlockSize, 16, atRandom}, &s.Write16IOPS, 1},
	} {
		perSecond, err := step.run(ctx)
		if err != nil {
			return api.Speed{}, err
		}
		*step.figure = int64(math.Round(perSecond * step.unit))
	}
	return s, nil
}

// run returns the requests made in each second.
func (w workload) run(ctx context.Context) (float64, error) {
	// Random bytes, since a device may compress, or skip zeros.
	data := buffer.Get(w.size * w.depth)
	defer data.Release()
	_, _ = rand.Read(data.Bytes) // It cannot fail.

	var taken, done atomic.Int64
	workers, ctx := errgroup.WithContext(ctx)
	began := time.Now()
	for i := range w.depth {
		p := data.Bytes[i*w.size:][:w.size]
		workers.Go(func() error {
			for ctx.Err() == nil {
				off, more := w.next(taken.Add(1)-1, time.Since(began))
				if !more {
					return nil
				}
				if err := w.do(ctx, p, off); err != nil {
					return err
				}
				done.Add(1)
			}
			return ctx.Err()
		})
	}
	err := workers.Wait()
	return float64(done.Load()) / time.Since(began).Seconds(), err
}
