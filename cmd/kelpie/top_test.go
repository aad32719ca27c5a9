package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/rates"
)

// trafficAfter is a node whose volume vmN is read 256×N times a second, 4 KiB in 1 ms each.
func trafficAfter(seconds int64, volumes int) api.Traffic {
	n := api.NodeTraffic{Name: "n1", UptimeSeconds: float64(seconds)}
	n.Disks = []api.IO{{ID: "d", Name: "/mnt/\x1b[2J", Write: api.Requests{Count: seconds, Errors: seconds, Latencies: [20]int64{seconds}}}}
	for i := 1; i <= volumes; i++ {
		count := seconds * 256 * int64(i)
		read := api.Requests{Count: count, Bytes: count * 4096, Seconds: float64(count) / 1000, Latencies: [20]int64{4: count}}
		n.Volumes = append(n.Volumes, api.IO{ID: fmt.Sprint(i), Name: fmt.Sprint("vm", i), Read: read})
	}
	return api.Traffic{Nodes: []api.NodeTraffic{n}, Silent: []string{"n2"}}
}

func TestTopPrintsOneSample(t *testing.T) {
	n := newFakeNode(t)
	answer(n, api.GetTraffic, trafficAfter(10, 2), trafficAfter(12, 2), trafficAfter(20, 2), trafficAfter(21, 2))
	kelpie(t, "top --interval 100ms").prints("No figures from: n2", `ERRORS n1:"/mnt/\x1b[2J"`, `
   IOPS  MiB/s AVG ms P99 ms   IOPS  MiB/s AVG ms P99 ms  VOLUME
    512   2.00   1.00   1.02      0      -      -      -  vm2 on n1
    256   1.00   1.00   1.02      0      -      -      -  vm1 on n1
`)
	var sample rates.Cluster
	if err := json.Unmarshal([]byte(kelpie(t, "top --json --interval 0.1").stdout), &sample); err != nil || sample.Total.Read.Requests != 768 {
		t.Errorf("got %+v, %v", sample, err)
	}
}

func TestTopRefusesWhatItCannotDo(t *testing.T) {
	kelpie(t, "top --interval 0").fails(exitUsage, "from 100ms to 1m")
	kelpie(t, "top --interval 2h").fails(exitUsage, "from 100ms to 1m")
	kelpie(t, "top --interval often").fails(exitUsage, "not a duration")
	kelpie(t, "top --dir /nowhere").fails(exitFailure, "no node is running")
}

func TestTopFitsATerminalAndOutlastsTheNode(t *testing.T) {
	const width, height = 70, 24
	n := newFakeNode(t)
	var readings atomic.Int64
	on(n, api.GetTraffic, func(api.None) (api.Traffic, error) {
		if readings.Add(1) == 3 {
			return api.Traffic{}, api.Errorf(api.Failed, "the node is stopping")
		}
		return trafficAfter(readings.Load(), 100), nil
	})
	screen, tty := openTerminal(t)
	if err := unix.IoctlSetWinsize(int(tty.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Col: width, Row: height}); err != nil {
		t.Fatal(err)
	}
	ctx, interrupt := context.WithCancel(t.Context())
	status := make(chan int, 1)
	go func() {
		status <- run(ctx, []string{"top", "--interval", "100ms"}, tty, tty, tty)
		tty.Close()
	}()
	frames := bufio.NewReader(screen)
	for _, want := range []string{"VOLUME (8 o", "the node is stopping", "No figures from: n1, n2", "  1293k   5050"} {
		frame := nextFrame(t, frames)
		lines := strings.Split(frame, "\x1b[K\r\n")
		if !strings.Contains(frame, want) || len(lines) > height {
			t.Errorf("want %q within %d lines, got:\n%s", want, height, frame)
		}
		for _, line := range lines {
			if len(line) >= width {
				t.Errorf("%q would wrap", line)
			}
		}
	}
	interrupt()
	_, _ = io.Copy(io.Discard, frames) // It fails once the terminal is closed.
	if got := <-status; got != 0 {
		t.Errorf("the exit status is %d", got)
	}
}

func nextFrame(t *testing.T, r *bufio.Reader) (frame string) {
	for !strings.HasSuffix(frame, "\x1b[J") {
		part, err := r.ReadString('J')
		if frame += part; err != nil {
			t.Fatalf("%v after %q", err, frame)
		}
	}
	return strings.TrimPrefix(frame, "\x1b[H")
}
