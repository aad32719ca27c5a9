package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/kelpie/kelpie/test/procstat"
)

// sample is one run of a job. An outside command gives only the figure.
type sample struct {
	Figure    float64 `json:"figure"`
	Bytes     int64   `json:"bytes,omitempty"`
	Requests  int64   `json:"requests,omitempty"`
	P99Micros float64 `json:"p99_us,omitempty"`
	// These are processor time for each request.
	ServerMicros float64 `json:"server_us,omitempty"`
	ClientMicros float64 `json:"client_us,omitempty"`
	// PeakBytes has the most memory that each daemon has had since it started.
	PeakBytes map[string]int64 `json:"peak_bytes,omitempty"`
}

// fioArguments returns a job for each volume, all to run at once.
func (s scene) fioArguments(w workload, on system, volumes []string) []string {
	options := append(strings.Fields(w.args), fmt.Sprint("size=", s.size), "thread", "refill_buffers", "output-format=json", "group_reporting")
	if w.timed {
		options = append(options, fmt.Sprintf("runtime=%dms", s.length.Milliseconds()))
		if s.once > 0 {
			options = append(options, fmt.Sprint("io_size=", s.once))
		} else {
			options = append(options, "time_based")
		}
	}
	for _, volume := range volumes {
		options = append(append(options, "name="+w.name), on.engine(volume)...)
	}
	for i := range options {
		options[i] = "--" + options[i]
	}
	return options
}

// measure runs fio, and notes what the daemons and fio itself used meanwhile.
func measure(ctx context.Context, s system, args []string, unit string) (sample, error) {
	before, _, err := usage(s)
	if err != nil {
		return sample{}, err
	}
	output, fio, err := execute(ctx, s.environment(), append([]string{"fio"}, args...)...)
	if err != nil {
		return sample{}, err
	}
	after, peaks, err := usage(s)
	if err != nil {
		return sample{}, err
	}
	m, err := parseFio(output, unit)
	if err != nil {
		return sample{}, err
	}
	each := func(d time.Duration) float64 { return d.Seconds() * 1e6 / float64(m.Requests) }
	m.ServerMicros, m.ClientMicros, m.PeakBytes = each(after-before), each(fio.UserTime()+fio.SystemTime()), peaks
	return m, nil
}

// usage fails if a daemon has died, since the figures would be of another cluster.
func usage(s system) (processor time.Duration, peaks map[string]int64, err error) {
	daemons, err := s.daemons()
	peaks = map[string]int64{}
	for name, pid := range daemons {
		u, err := procstat.Read(pid)
		if err != nil {
			return 0, nil, fmt.Errorf("daemon %s: %w", name, err)
		}
		processor, peaks[name] = processor+u.Processor, u.Peak
	}
	return processor, peaks, err
}

// fioSide is what fio reports of a job's reads, or of its writes.
type fioSide struct {
	Bytes    int64   `json:"io_bytes"`
	Requests int64   `json:"total_ios"`
	KiBps    float64 `json:"bw"`
	IOPS     float64 `json:"iops"`
	Latency  struct {
		Percentile map[string]float64 `json:"percentile"`
	} `json:"clat_ns"`
}

func parseFio(output []byte, unit string) (sample, error) {
	var report struct {
		Jobs [1]struct{ Read, Write fioSide }
	}
	// The engine's greeting comes first.
	text := output[max(0, bytes.IndexByte(output, '{')):]
	if err := json.NewDecoder(bytes.NewReader(text)).Decode(&report); err != nil {
		return sample{}, fmt.Errorf("cannot read fio's report: %w\n%s", err, tail(output))
	}
	side := report.Jobs[0].Read
	if side.Bytes == 0 {
		side = report.Jobs[0].Write
	}
	if side.Requests == 0 {
		return sample{}, fmt.Errorf("fio made no request:\n%s", tail(output))
	}
	m := sample{Figure: side.IOPS, Bytes: side.Bytes, Requests: side.Requests, P99Micros: side.Latency.Percentile["99.000000"] / 1000}
	if unit == bandwidth {
		m.Figure = side.KiBps / 1024
	}
	return m, nil
}
