package measure

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

// load keeps some requests for random blocks in flight.
type load struct {
	b        *testing.B
	began    time.Time
	workers  errgroup.Group
	stopping atomic.Bool
	cancel   context.CancelFunc

	mu       sync.Mutex
	requests int
	longest  time.Duration
}

// request is a client's Read or Write.
type request func(ctx context.Context, p []byte, off int64) error

func startLoad(b *testing.B, do request, size int64, depth int) *load {
	ctx, cancel := context.WithCancel(b.Context())
	l := &load{b: b, began: time.Now(), cancel: cancel}
	for i := range depth {
		block := rig.Pattern(byte(i), ids.BlockSize)
		l.workers.Go(func() (err error) {
			for err == nil && !l.stopping.Load() {
				sent := time.Now()
				err = do(ctx, block, rand.Int64N(size/ids.BlockSize)*ids.BlockSize)
				l.record(time.Since(sent))
			}
			return err
		})
	}
	return l
}

func (l *load) record(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.requests++
	l.longest = max(l.longest, took)
}

// finish waits for the requests in flight, so that a stall is counted to its end.
func (l *load) finish() (perSecond float64, longest time.Duration) {
	l.b.Helper()
	l.stopping.Store(true)
	defer time.AfterFunc(rig.Patience, l.cancel).Stop()
	rig.Check(l.b, l.workers.Wait())
	return float64(l.requests) / time.Since(l.began).Seconds(), l.longest
}

// abandon ends a load whose node has been taken away.
func (l *load) abandon() {
	l.cancel()
	_ = l.workers.Wait() // Its requests were bound to fail.
}

// fill writes a whole volume in order, as scripts/suite does, and returns MiB/s.
func fill(b *testing.B, client *nbd.Client) float64 {
	b.Helper()
	var writers errgroup.Group
	writers.SetLimit(8)
	size, data, began := client.Export().Size, rig.Pattern(1, mib), time.Now()
	for off := int64(0); off < size; off += mib {
		writers.Go(func() error { return client.Write(b.Context(), data, off) })
	}
	rig.Check(b, writers.Wait())
	return float64(size/mib) / time.Since(began).Seconds()
}

// createFilled makes a volume that is full of data, and has no writer.
func createFilled(b *testing.B, n *rig.Node, volume, size string) {
	b.Helper()
	n.Run("volume", "create", volume, size)
	client := n.Open(volume)
	fill(b, client)
	rig.Check(b, client.Close())
}
