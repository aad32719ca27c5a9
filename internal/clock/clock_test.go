package clock

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel's uptime includes sleep, and is rounded up to a second.
func TestSystemClockIsTheKernelsUptime(t *testing.T) {
	var info unix.Sysinfo_t
	before := Source(System).SinceBoot()
	if err := unix.Sysinfo(&info); err != nil {
		t.Fatal(err)
	}
	after := Source(System).SinceBoot()
	uptime := time.Duration(info.Uptime) * time.Second
	if uptime < before || uptime > after+time.Second {
		t.Errorf("the uptime is %v, and the clock read %v and then %v", uptime, before, after)
	}
}

func BenchmarkSinceBoot(b *testing.B) {
	for b.Loop() {
		Source(System).SinceBoot()
	}
}
