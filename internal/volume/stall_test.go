package volume

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/meter"
)

func TestOldestRequestIsKnownWhileOthersComeAndGo(t *testing.T) {
	var w waits
	at := func(seconds int) meter.Instant { return meter.Instant(time.Duration(seconds) * time.Second) }
	first, second := w.start(at(1)), w.start(at(3))
	for now := 4; now < 100; now++ {
		quick := w.start(at(now))
		quick.stop()
	}
	for _, step := range []struct {
		want time.Duration
		then *stopwatch
	}{{99 * time.Second, &first}, {97 * time.Second, &second}, {0, &second}} {
		if got := w.longest(at(100)); got != step.want {
			t.Errorf("the longest wait is %v, not %v", got, step.want)
		}
		step.then.stop()
	}
}

func TestTimingARequestAllocatesNothing(t *testing.T) {
	var w waits
	allocations := testing.AllocsPerRun(100, func() {
		s := w.start(meter.Now())
		s.stop()
	})
	if allocations > 0 {
		t.Errorf("it allocates %v times", allocations)
	}
}
