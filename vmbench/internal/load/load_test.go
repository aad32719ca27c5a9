package load

import (
	"context"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// watchedDisk takes a millisecond over each request.
type watchedDisk struct {
	mu                    sync.Mutex
	next, furthest, seeks int64
}

func (d *watchedDisk) Read(_ context.Context, p []byte, off int64) error {
	d.mu.Lock()
	if off != d.next {
		d.seeks++
	}
	d.next = off + int64(len(p))
	d.furthest = max(d.furthest, d.next)
	d.mu.Unlock()
	time.Sleep(time.Millisecond)
	return nil
}

func (d *watchedDisk) Write(ctx context.Context, p []byte, off int64) error {
	return d.Read(ctx, p, off)
}
func (*watchedDisk) Flush(context.Context) error { return nil }

func TestALoadHasItsMixAndItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const requests = 20_000
		d, stop := &watchedDisk{}, make(chan struct{})
		l := &Load{Pattern: Pattern{BlockSize: 512, WritePercent: 30, RandomPercent: 60, Depth: 1}, Disk: d, Size: 1<<20 + 100}
		before := l.Count()
		time.AfterFunc(requests*time.Millisecond-1, func() { close(stop) })
		if err := l.Run(t.Context(), stop); err != nil {
			t.Fatal(err)
		}
		// Chance moves each share by a tenth of what is allowed.
		writes, seeks := float64(l.Count().Written)/512/requests, float64(d.seeks)/requests
		if math.Abs(writes-0.3) > 0.035 || math.Abs(seeks-0.6) > 0.035 || d.furthest > l.Size {
			t.Errorf("%.2f wrote and %.2f sought, as far as %d", writes, seeks, d.furthest)
		}
		if rate := l.Count().Since(before); rate.IOPS != 1000 || rate.BytesPerSecond != 512_000 || rate.LatencySeconds != 0.001 {
			t.Errorf("the rate is %+v", rate)
		}
	})
}
