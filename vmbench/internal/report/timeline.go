package report

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

const (
	timelineWidth = 1128
	// A row shrinks from tallestRow until all fit in mostRows of height.
	tallestRow, mostRows = 16.0, 260.0
	// thinnestBar keeps an instant clone in sight.
	thinnestBar = 1.5
)

// resources are the plots of a fleet's use of its hosts.
var resources = []struct {
	kind  result.Resource
	title string
	unit  float64
}{
	{result.Processor, "Processors busy, %", 1},
	{result.Disk, "Disks, MiB/s", mib},
	{result.Network, "Network, MiB/s", mib},
}

// overTime draws a fleet's VMs and resources, all over the same seconds.
func overTime(f *result.Fleet) []plot {
	var end float64
	for _, vm := range f.Machines {
		for _, p := range vm.Phases() {
			if p != nil {
				end = max(end, p.Start+p.Seconds)
			}
		}
	}
	for _, s := range f.Resources {
		for _, at := range s.Points {
			end = max(end, at[0])
		}
	}
	x := covering("seconds", 0, end)
	plots := []plot{timeline(f, x)}
	for _, r := range resources {
		var curves []curve
		for _, s := range f.Resources {
			if s.Resource == r.kind {
				curves = append(curves, curve{name: s.Name, line: steps(s.Points, r.unit)})
			}
		}
		plots = append(plots, chart(r.title, x, curves))
	}
	return plots
}

// steps draws each point as what it is: the mean since the point before.
func steps(points []point, unit float64) (line []point) {
	since := 0.0
	for _, at := range points {
		line, since = append(line, point{since, at[1] / unit}, point{at[0], at[1] / unit}), at[0]
	}
	return line
}

// timeline has a row for each VM, and in it a bar for each phase.
func timeline(f *result.Fleet, x axis) plot {
	rows := len(f.Machines)
	row := min(tallestRow, mostRows/float64(rows))
	p := plot{Title: "Each VM", XName: x.name, Wide: true, Width: timelineWidth, Height: round(top + row*float64(rows) + bottom)}
	p.XTicks = x.ticks(left, p.Right())
	for i, vm := range f.Machines {
		y := top + row*float64(i)
		if every := max(1, rows/8); (i+1)%every == 0 {
			p.YTicks = append(p.YTicks, tick{round(y + row/2), strconv.Itoa(i + 1)})
		}
		for k, phase := range vm.Phases() {
			if phase == nil {
				continue
			}
			name := result.PhaseNames[k]
			tip := fmt.Sprintf("%s, %s: %s s, %s read, %s written", vm.Name, name, number(phase.Seconds), units.Size(phase.Read), units.Size(phase.Written))
			if phase.Failed {
				name, tip = "failed", tip+"; "+vm.Error
			}
			from, to := x.place(phase.Start, left, p.Right()), x.place(phase.Start+phase.Seconds, left, p.Right())
			gap := min(row/5, max(0, row-3)) // Thin rows touch.
			p.Bars = append(p.Bars, bar{name, tip, from, round(y + gap/2), round(max(to-from, thinnestBar)), round(row - gap)})
			if !slices.Contains(p.Keys, key{name, name}) {
				p.Keys = append(p.Keys, key{name, name})
			}
		}
	}
	return p
}
