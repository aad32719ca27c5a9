// Package procstat says what a running process has used.
package procstat

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// Usage is a process's use of the machine since it started.
type Usage struct {
	// Processor is the time of all its threads, in the kernel too.
	Processor time.Duration
	// Resident is its memory now and Peak the most it has had, in bytes.
	Resident, Peak int64
}

// Read returns the usage of a process that is still running.
func Read(pid int) (u Usage, err error) {
	// This is clock_getcpuclockid(3). /proc has the time only in ticks of 10 ms.
	const schedulerClock = 2
	var ran unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &ran); err != nil {
		return u, fmt.Errorf("cannot read the clock of process %d: %w", pid, err)
	}
	u.Processor = time.Duration(ran.Nano())
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return u, err
	}
	field := func(name string, bytes *int64) error {
		_, rest, _ := strings.Cut(string(status), "\n"+name+":")
		_, err := fmt.Sscan(rest, bytes)
		*bytes <<= 10
		return err
	}
	if errors.Join(field("VmRSS", &u.Resident), field("VmHWM", &u.Peak)) != nil {
		return u, fmt.Errorf("process %d has exited", pid)
	}
	return u, nil
}
