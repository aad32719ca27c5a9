package report

import (
	"math"
	"slices"
	"strconv"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

const mib = 1 << 20

// figure is a number that a fleet has. It is NaN where nothing was measured.
type figure struct {
	name    string
	of      func(*result.Fleet) float64
	charted bool
}

func figuresOf(command string) []figure {
	clone := figure{"Clone all, s", func(f *result.Fleet) float64 { return f.CloneSeconds }, true}
	guests := figure{"Guests read, MiB", func(f *result.Fleet) float64 { return float64(f.GuestReadBytes) / mib }, false}
	cluster := figure{"Kelpie's disks read, MiB", func(f *result.Fleet) float64 { return float64(f.ClusterReadBytes) / mib }, false}
	fetched := figure{"Fetched, boots' worth", func(f *result.Fleet) float64 { return when(f.Gateways != nil, f.BootsWorth()) }, false}
	mean := figure{"Mean boot, s", func(f *result.Fleet) float64 { return when(f.BootSeconds.Max > 0, f.BootSeconds.Mean) }, true}
	slowest := figure{"Slowest boot, s", func(f *result.Fleet) float64 { return when(f.BootSeconds.Max > 0, f.BootSeconds.Max) }, command == result.Replay}
	shutdown := figure{"Mean shutdown, s", func(f *result.Fleet) float64 { return when(f.ShutdownSeconds.Max > 0, f.ShutdownSeconds.Mean) }, true}
	switch command {
	case result.Boot:
		return []figure{mean, slowest, shutdown, clone, guests, cluster, fetched}
	case result.Replay:
		return []figure{mean, slowest, clone, guests, cluster, fetched}
	case result.IO:
		return []figure{
			ofRate("IOPS in all", func(r result.Rate) float64 { return r.IOPS }),
			ofRate("MiB/s in all", func(r result.Rate) float64 { return r.BytesPerSecond / mib }),
			ofRate("Mean latency, ms", func(r result.Rate) float64 { return 1000 * r.LatencySeconds }),
		}
	default:
		return []figure{
			{"Pressure", func(f *result.Fleet) float64 { return f.Interference.Pressure }, true},
			{"IOPS alone", func(f *result.Fleet) float64 { return f.Interference.Alone.IOPS }, false},
			{"IOPS beside neighbours", func(f *result.Fleet) float64 { return f.Interference.Shared.IOPS }, true},
			{"Neighbours, MiB/s", func(f *result.Fleet) float64 { return f.Interference.NeighboursShared.BytesPerSecond / mib }, true},
		}
	}
}

func when(measured bool, value float64) float64 {
	if !measured {
		return math.NaN()
	}
	return value
}

func ofRate(name string, of func(result.Rate) float64) figure {
	return figure{name, func(f *result.Fleet) float64 {
		if f.Rate == nil {
			return math.NaN()
		}
		return of(*f.Rate)
	}, true}
}

// sizeOf returns what a fleet is filed under, and the name of that.
func sizeOf(f *result.Fleet) (size int, name string) {
	if f.Interference != nil {
		return f.Interference.Neighbours, "Neighbours"
	}
	return f.VMs, "VMs"
}

// number gives three digits, or all of a large number's.
func number(v float64) string {
	if math.IsNaN(v) {
		return "–"
	}
	decimals := 0
	for bound := 100.0; v != 0 && math.Abs(v) < bound && decimals < 3; bound /= 10 {
		decimals++
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

type table struct {
	Head []string
	Rows [][]string
}

func tabulate(r *result.Run) table {
	_, sizeName := sizeOf(r.Fleets[0])
	t, figures := table{Head: []string{"Back end", sizeName, "Repeat", "Failed"}}, figuresOf(r.Command)
	for _, figure := range figures {
		t.Head = append(t.Head, figure.name)
	}
	for _, f := range r.Fleets {
		size, _ := sizeOf(f)
		row := []string{f.Backend, strconv.Itoa(size), strconv.Itoa(f.Repeat), strconv.Itoa(f.Failed)}
		for _, figure := range figures {
			row = append(row, number(figure.of(f)))
		}
		t.Rows = append(t.Rows, row)
	}
	return t
}

// bySize charts figures against the size of the fleet, with the sizes evenly spaced.
func bySize(r *result.Run) (plots []plot) {
	var sizes []int
	var backends []string
	for _, f := range r.Fleets {
		size, _ := sizeOf(f)
		sizes = append(sizes, size)
		if !slices.Contains(backends, f.Backend) {
			backends = append(backends, f.Backend)
		}
	}
	sizes = slices.Compact(slices.Sorted(slices.Values(sizes)))
	x := axis{low: -0.3, high: float64(len(sizes)) - 0.7}
	_, x.name = sizeOf(r.Fleets[0])
	for i, size := range sizes {
		x.marks = append(x.marks, mark{float64(i), strconv.Itoa(size)})
	}
	for _, figure := range figuresOf(r.Command) {
		if !figure.charted {
			continue
		}
		var curves []curve
		for _, backend := range backends {
			curves = append(curves, figure.curve(r.Fleets, backend, sizes))
		}
		plots = append(plots, chart(figure.name, x, curves))
	}
	return plots
}

// curve has a dot for each repeat, and a line through their means.
func (figure figure) curve(fleets []*result.Fleet, backend string, sizes []int) curve {
	c := curve{name: backend}
	for i, size := range sizes {
		var values []float64
		for _, f := range fleets {
			if its, _ := sizeOf(f); its == size && f.Backend == backend && !math.IsNaN(figure.of(f)) {
				values, c.dots = append(values, figure.of(f)), append(c.dots, point{float64(i), figure.of(f)})
			}
		}
		if values != nil {
			c.line = append(c.line, point{float64(i), result.SpreadOf(values).Mean})
		}
	}
	return c
}
