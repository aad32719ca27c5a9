// Package tuning fits Go's runtime to a node. GOMAXPROCS and GOGC in the
// environment override it.
package tuning

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"time"
)

const (
	// Blocking file calls hold processors, which small hosts have too few of.
	minProcessors = 8
	// While calls block, Go's monitor thread wakes every 20 µs, which can be half of a busy
	// node's context switches. This lets the kernel wake a thread so much later.
	timerSlack = 250 * time.Microsecond
	// A node's heap is mostly caches, so letting it double would take memory from
	// guests for nothing. It may grow by a part of itself, or else by minHeadroom.
	growthPercent = 20
	minHeadroom   = 24 << 20
	// Go never aims below this, times the percentage.
	smallestHeap = 4 << 20
)

// Apply tunes the process for the rest of its life.
func Apply() {
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < minProcessors {
		runtime.GOMAXPROCS(minProcessors)
	}
	if os.Getenv("GOGC") == "" {
		paceCollector(0)
	}
	slackenTimers()
}

// slackenTimers reaches the threads that exist, and later ones inherit it. Only root
// may, so the systemd unit asks for the same.
func slackenTimers() {
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", strconv.AppendInt(nil, timerSlack.Nanoseconds(), 10), 0)
	}
}

// paceCollector sets the heap's headroom, now and after each collection.
func paceCollector(previous int) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	percent := percentFor(live[0].Value.Uint64())
	if percent != previous {
		debug.SetGCPercent(percent) // It stops the world.
	}
	runtime.AddCleanup(new(*byte), paceCollector, percent)
}

// percentFor moves in steps, so that it seldom changes.
func percentFor(live uint64) int {
	const step = 10
	return max(growthPercent, int(100*minHeadroom/max(live, smallestHeap))/step*step)
}
