package main

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/kelpie/kelpie/internal/units"
)

// memoryTarget is the most that a node should take.
const memoryTarget = 300 * mib

// markdown returns tables that also read well on a terminal.
func (r *results) markdown() string {
	var inSuite, added []*row
	for _, row := range r.Rows {
		if row.Scene == suitePart {
			inSuite = append(inSuite, row)
		} else {
			added = append(added, row)
		}
	}
	took := units.Duration(time.Duration(r.Seconds) * time.Second)
	return fmt.Sprintf("%s. %s. The run took %s.\n", r.Machine, strings.Join(r.Versions, ", "), took) +
		r.speeds(inSuite).under("The suite: median, with the least and the most") +
		addedSpeeds(added).under("Other cases") +
		costs(r.Rows).under("Latency, and processor time for each request, in µs") +
		r.memory().under("Peak memory of each daemon, in MiB")
}

func (r *results) speeds(rows []*row) table {
	t := table{{"Workload", "Unit", "Kelpie", "Ceph", "Times Ceph", "Target", r.Beside, "Times " + r.Beside, "Target"}}
	for _, row := range rows {
		t = append(t, slices.Concat([]string{"`" + row.Workload + "`"}, row.besideCeph(), row.against(besideName, besideTarget)))
	}
	return t
}

func addedSpeeds(rows []*row) table {
	t := table{{"Case", "Workload", "Moved by Kelpie", "Unit", "Kelpie", "Ceph", "Times Ceph", "Target"}}
	for _, row := range rows {
		moved := ""
		if bytes := row.summarize(kelpieName, func(s sample) float64 { return float64(s.Bytes) }).median; bytes > 0 {
			moved = units.Size(int64(bytes))
		}
		t = append(t, append([]string{row.Scene, "`" + row.Workload + "`", moved}, row.besideCeph()...))
	}
	return t
}

func (r *row) besideCeph() []string {
	return append([]string{r.Unit, r.summarize(kelpieName, figureOf).String()}, r.against(cephName, r.Target)...)
}

// against returns another system's figure, Kelpie's ratio to it, and the verdict.
func (r *row) against(other string, target float64) []string {
	cells := []string{r.summarize(other, figureOf).String(), "", ""}
	if ratio := r.ratio(other); ratio > 0 {
		// Rounded down, so that a ratio that misses never reads as its target.
		cells[1], cells[2] = fmt.Sprintf("%.2f", math.Floor(ratio*100)/100), verdict(fmt.Sprint(target), ratio >= target)
	}
	return cells
}

func verdict(target string, met bool) string {
	if met {
		return target + ", met"
	}
	return target + ", MISSED"
}

func costs(rows []*row) table {
	t := table{{"Case", "Workload", "Kelpie p99", "Ceph p99", "Kelpie servers", "Ceph servers", "Kelpie client", "Ceph client"}}
	for _, row := range rows {
		cells := []string{row.Scene, "`" + row.Workload + "`"}
		for _, quantity := range []func(sample) float64{
			func(s sample) float64 { return s.P99Micros },
			func(s sample) float64 { return s.ServerMicros },
			func(s sample) float64 { return s.ClientMicros },
		} {
			cells = append(cells, number(row.summarize(kelpieName, quantity).median), number(row.summarize(cephName, quantity).median))
		}
		t = append(t, cells)
	}
	return t
}

func (r *results) memory() table {
	t := table{{"Case", "Kelpie", "Target", "Ceph"}}
	list := func(peaks map[string]int64) string {
		var each []string
		for _, daemon := range slices.Sorted(maps.Keys(peaks)) {
			each = append(each, fmt.Sprint(daemon, " ", peaks[daemon]/mib))
		}
		return strings.Join(each, ", ")
	}
	for _, row := range r.Rows {
		if slices.ContainsFunc(t, func(cells []string) bool { return cells[0] == row.Scene }) {
			continue
		}
		ours, judged := r.peaks(row.Scene, kelpieName), ""
		if len(ours) > 0 {
			judged = verdict(fmt.Sprint("under ", memoryTarget/mib), slices.Max(slices.Collect(maps.Values(ours))) < memoryTarget)
		}
		t = append(t, []string{row.Scene, list(ours), judged, list(r.peaks(row.Scene, cephName))})
	}
	return t
}

func (s summary) String() string {
	if s.least == s.most {
		return number(s.median)
	}
	return fmt.Sprintf("%s (%s–%s)", number(s.median), number(s.least), number(s.most))
}

// number writes a figure for people, and nothing for one that was not measured.
func number(x float64) string {
	if x == 0 {
		return ""
	} else if x < 10 {
		return fmt.Sprintf("%.1f", x)
	}
	digits := strconv.FormatFloat(x, 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// table is a heading and rows.
type table [][]string

// under writes the table under a title, without the columns that are empty.
func (t table) under(title string) string {
	if len(t) == 1 {
		return ""
	}
	lines := make([]string, len(t))
	rule := ""
	for column := range t[0] {
		if !slices.ContainsFunc(t[1:], func(cells []string) bool { return cells[column] != "" }) {
			continue
		}
		width := 0
		for _, cells := range t {
			width = max(width, utf8.RuneCountInString(cells[column]))
		}
		for i, cells := range t {
			lines[i] += fmt.Sprintf("| %-*s ", width, cells[column])
		}
		rule += "|" + strings.Repeat("-", width+2)
	}
	return "\n### " + title + "\n\n" + strings.Join(slices.Insert(lines, 1, rule), "|\n") + "|\n"
}
