// Package load keeps a disk busy with requests of one kind, and counts them.
package load

import (
	"context"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

const (
	fillBlock = 1 << 20
	fillDepth = 4
)

// Disk is what a load needs of an NBD client.
type Disk interface {
	Read(ctx context.Context, p []byte, off int64) error
	Write(ctx context.Context, p []byte, off int64) error
	Flush(ctx context.Context) error
}

// Pattern is a kind of load.
type Pattern struct {
	BlockSize int64
	// WritePercent of the requests are writes. RandomPercent go to any block, and the
	// rest to the block after the last.
	WritePercent, RandomPercent int
	// Depth is the number of requests in flight.
	Depth int
}

// Noise returns n bytes that nothing can compress, or take for zeros.
func Noise(n int64) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p) // It never fails.
	return p
}

// Fill writes the first size bytes of a disk, so that no read there finds a hole.
func Fill(ctx context.Context, d Disk, size int64) error {
	data := Noise(fillBlock)
	group, filling := errgroup.WithContext(ctx)
	group.SetLimit(fillDepth)
	for off := int64(0); off < size && filling.Err() == nil; off += fillBlock {
		group.Go(func() error { return d.Write(filling, data[:min(fillBlock, size-off)], off) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return d.Flush(ctx)
}

// Load is a pattern of requests to the first Size bytes of a disk.
type Load struct {
	Pattern
	Disk Disk
	Size int64

	last                  atomic.Int64 // The block of the last request.
	reads, writes, waited atomic.Int64
}

// Run sends requests until stop is closed, and waits for their answers.
func (l *Load) Run(ctx context.Context, stop <-chan struct{}) error {
	data := Noise(l.BlockSize)
	group, ctx := errgroup.WithContext(ctx)
	for range l.Depth {
		group.Go(func() error {
			scratch := make([]byte, l.BlockSize)
			for {
				select {
				case <-stop:
					return nil
				default:
				}
				if err := l.request(ctx, data, scratch); err != nil {
					return err
				}
			}
		})
	}
	return group.Wait()
}

func (l *Load) request(ctx context.Context, data, scratch []byte) error {
	blocks := l.Size / l.BlockSize
	step := int64(1)
	if rand.IntN(100) < l.RandomPercent {
		step = rand.Int64N(blocks)
	}
	off := l.last.Add(step) % blocks * l.BlockSize
	send, p, count := l.Disk.Read, scratch, &l.reads
	if rand.IntN(100) < l.WritePercent {
		send, p, count = l.Disk.Write, data, &l.writes
	}
	began := time.Now()
	if err := send(ctx, p, off); err != nil {
		return err
	}
	l.waited.Add(int64(time.Since(began)))
	count.Add(1)
	return nil
}

// Count is what a load had done at some moment.
type Count struct {
	At time.Time
	result.Bytes
	requests int64
	waited   time.Duration
}

// Count may be called while the load runs.
func (l *Load) Count() Count {
	reads, writes := l.reads.Load(), l.writes.Load()
	bytes := result.Bytes{Read: reads * l.BlockSize, Written: writes * l.BlockSize}
	return Count{time.Now(), bytes, reads + writes, time.Duration(l.waited.Load())}
}

// Since returns the rate between two counts.
func (c Count) Since(before Count) result.Rate {
	requests, seconds, bytes := float64(c.requests-before.requests), c.At.Sub(before.At).Seconds(), c.Minus(before.Bytes)
	if requests == 0 {
		return result.Rate{}
	}
	return result.Rate{
		IOPS:           requests / seconds,
		BytesPerSecond: float64(bytes.Read+bytes.Written) / seconds,
		LatencySeconds: (c.waited - before.waited).Seconds() / requests,
	}
}
