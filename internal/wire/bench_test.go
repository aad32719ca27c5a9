package wire

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

// BenchmarkCall sends writes over loopback. Its figures include both ends.
func BenchmarkCall(b *testing.B) {
	for _, load := range []struct{ kib, depth int }{{4, 1}, {4, 16}, {1024, 1}, {1024, 4}} {
		b.Run(fmt.Sprintf("%dKiB/depth%d", load.kib, load.depth), func(b *testing.B) {
			r := newRig(b, nil)
			a := r.node(1)
			r.node(2, custom(func(_ context.Context, _ ids.Node, req Message) (Message, error) {
				return Message{Head: req.Head[:16]}, nil
			}))
			head, body := pattern(64), pattern(load.kib<<10)
			r.echo(a, 2, 1, 1)
			b.SetBytes(int64(len(body)))
			b.ReportAllocs()
			b.ResetTimer()
			var started atomic.Int64
			var callers sync.WaitGroup
			for range load.depth {
				callers.Go(func() {
					for started.Add(1) <= int64(b.N) {
						must(a.Call(b.Context(), 2, opCustom, head, body))
					}
				})
			}
			callers.Wait()
		})
	}
}

// BenchmarkIdleConnection reports the memory of both ends of a connection that
// has carried large messages.
func BenchmarkIdleConnection(b *testing.B) {
	const peers = 100
	r := newRig(b, nil)
	a := r.node(1)
	for peer := range ids.Node(peers) {
		r.node(peer + 2)
	}
	before := memoryInUse()
	for b.Loop() {
		for peer := range ids.Node(peers) {
			r.echo(a, peer+2, 64, 1<<20)
		}
	}
	b.ReportMetric((memoryInUse()-before)/peers/1024, "KiB/conn")
}

func memoryInUse() float64 {
	runtime.GC()
	runtime.GC() // The second one empties the pools.
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc + m.StackInuse)
}
