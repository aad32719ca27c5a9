package result

import (
	"encoding/csv"
	"io"
	"strconv"
	"strings"
)

// WriteCSV writes a row for each VM. A figure that was not measured is empty.
func (r *Run) WriteCSV(w io.Writer) error {
	header := []string{"backend", "vms", "repeat", "name", "host"}
	for _, phase := range PhaseNames {
		header = append(header, phase+"_seconds", phase+"_read_bytes", phase+"_written_bytes")
	}
	rows := [][]string{append(header, "iops", "bytes_per_second", "latency_seconds", "error")}
	for _, f := range r.Fleets {
		for _, vm := range f.Machines {
			rows = append(rows, row(f, vm))
		}
	}
	return csv.NewWriter(w).WriteAll(rows)
}

func row(f *Fleet, vm *VM) []string {
	cells := []string{f.Backend, strconv.Itoa(f.VMs), strconv.Itoa(f.Repeat), text(vm.Name), text(vm.Host)}
	for _, p := range vm.Phases() {
		switch {
		case p == nil:
			cells = append(cells, "", "", "")
		case p.Failed:
			cells = append(cells, "", strconv.FormatInt(p.Read, 10), strconv.FormatInt(p.Written, 10))
		default:
			cells = append(cells, number(p.Seconds), strconv.FormatInt(p.Read, 10), strconv.FormatInt(p.Written, 10))
		}
	}
	if vm.Rate == nil {
		return append(cells, "", "", "", text(vm.Error))
	}
	return append(cells, number(vm.Rate.IOPS), number(vm.Rate.BytesPerSecond), number(vm.Rate.LatencySeconds), text(vm.Error))
}

func number(v float64) string { return strconv.FormatFloat(v, 'f', 6, 64) }

// text keeps a cell on one line, and a spreadsheet from taking it for a formula.
func text(s string) string {
	s = strings.Join(strings.Fields(s), " ")
	if s != "" && strings.ContainsAny(s[:1], "=+-@") {
		return "'" + s
	}
	return s
}
