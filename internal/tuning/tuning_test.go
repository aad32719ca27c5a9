package tuning

import (
	"runtime"
	"runtime/metrics"
	"testing"
)

func TestHeadroomIsSmallButNeverTiny(t *testing.T) {
	for live, want := range map[uint64]int{0: 600, 12 << 20: 200, 50 << 20: 40, 120 << 20: 20, 8 << 30: 20} {
		if got := percentFor(live); got != want {
			t.Errorf("a heap of %d bytes may grow by %d%%, want %d%%", live, got, want)
		}
	}
}

func TestHeadroomFollowsTheHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	Apply()
	cache := make([]byte, 200<<20)
	percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	for range 1000 {
		runtime.GC()
		if metrics.Read(percent); percent[0].Value.Uint64() == growthPercent {
			runtime.KeepAlive(cache)
			return
		}
	}
	t.Errorf("a large heap may still grow by %d%%", percent[0].Value.Uint64())
}
