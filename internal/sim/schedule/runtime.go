package schedule

import (
	"runtime"
	"testing"
)

const (
	// heapBallast keeps the collector from running often, and from giving memory back
	// between schedules. It is never touched, so it takes no real memory.
	heapBallast = 96 << 20
	// stackBallast makes goroutines start with stacks that they seldom outgrow: Go
	// starts them at the mean size of those that exist.
	stackBallast = 8 << 20
)

// TuneRuntime sets Go's runtime up for schedules until the test ends. A cluster on a
// fake clock has work for one core, and on one its goroutines run in a steadier order.
func TuneRuntime(t *testing.T) {
	procs := runtime.GOMAXPROCS(1)
	done := make(chan struct{})
	go holdBallast(done)
	t.Cleanup(func() {
		close(done)
		runtime.GOMAXPROCS(procs)
	})
}

func holdBallast(done <-chan struct{}) {
	heap := make([]byte, heapBallast)
	holdStack(stackBallast, done)
	runtime.KeepAlive(heap)
}

func holdStack(size int, done <-chan struct{}) {
	var frame [64 << 10]byte
	if size > len(frame) {
		holdStack(size-len(frame), done)
	} else {
		<-done
	}
	runtime.KeepAlive(&frame)
}
