package clock

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Fake is the clocks of a simulated host. They follow Go's clock, so they work under
// testing/synctest.
type Fake struct {
	booted time.Time

	mu        sync.Mutex
	suspended time.Time // Zero while the host is awake.
	slept     time.Duration
}

// NewFake returns the clocks of a host that has just booted.
func NewFake() *Fake { return &Fake{booted: time.Now()} }

// Read is a Source. As on Linux, only CLOCK_BOOTTIME runs while the host is suspended.
func (f *Fake) Read(id int32) time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case id == unix.CLOCK_BOOTTIME:
		return time.Since(f.booted)
	case f.suspended.IsZero():
		return time.Since(f.booted) - f.slept
	}
	return f.suspended.Sub(f.booted) - f.slept
}

// Suspend puts the host to sleep, until resume is called.
func (f *Fake) Suspend() (resume func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.suspended = time.Now()
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.slept += time.Since(f.suspended)
		f.suspended = time.Time{}
	}
}
