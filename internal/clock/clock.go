// Package clock measures time that includes a host's sleep. Go's own clock is
// CLOCK_MONOTONIC, which stands still while the host is suspended.
package clock

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Source reads one of a host's clocks by its id, as clock_gettime does.
type Source func(id int32) time.Duration

// SinceBoot returns how long the host has been up, asleep or awake.
func (read Source) SinceBoot() time.Duration { return read(unix.CLOCK_BOOTTIME) }

// System is the Source of the host that the process runs on.
func System(id int32) time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(id, &now); err != nil {
		// Every kernel that Go runs on has these clocks, and no lease is safe without them.
		panic(fmt.Sprintf("cannot read clock %d: %v", id, err))
	}
	return time.Duration(now.Nano())
}
