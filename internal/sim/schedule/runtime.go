package schedule

import (
	"runtime"
	"runtime/debug"
	"testing"
)

const (
	// heapLimit is where garbage is collected even during a schedule.
	heapLimit = 2 << 30
	// stackBallast makes goroutines start with stacks that they seldom outgrow: Go
	// starts them at the mean size of those that exist.
	stackBallast = 8 << 20
)

// TuneRuntime sets Go's runtime up for schedules until the test ends. A cluster on a
// fake clock has work for one core, and on one its goroutines run in a steadier order.
// The collector would disturb that order, so Run calls it between schedules.
func TuneRuntime(t *testing.T) {
	procs := runtime.GOMAXPROCS(1)
	percent := debug.SetGCPercent(-1)
	limit := debug.SetMemoryLimit(heapLimit)
	done := make(chan struct{})
	go holdStack(stackBallast, done)
	t.Cleanup(func() {
		close(done)
		debug.SetMemoryLimit(limit)
		debug.SetGCPercent(percent)
		runtime.GOMAXPROCS(procs)
	})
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
