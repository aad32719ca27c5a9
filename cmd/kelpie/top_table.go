package main

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"

	"github.com/kelpie/kelpie/internal/rates"
	"github.com/kelpie/kelpie/internal/units"
)

// rateColumns has fixed widths, so that nothing jumps. Names come after it, where
// a narrow screen cuts them instead of the figures.
const rateColumns = " %6s %6s %6s %6s"

// topTable is rows of one kind, the busiest first.
type topTable struct {
	heading string
	rows    []rates.Row
	name    func(rates.Row) string
}

// topLines lays out a sample, in height lines if that leaves each table one.
func topLines(c rates.Cluster, height int) []string {
	var lines []string
	if len(c.Silent) > 0 {
		lines = append(lines, "No figures from: "+units.List(c.Silent), "")
	}
	lines = append(lines, " ---------- reads ---------- ---------- writes ---------", topHeading(""), topRow(c.Total, "all volumes"))
	tables := []topTable{
		{"VOLUME", c.Volumes, func(r rates.Row) string { return r.Name + " on " + r.Node }},
		{"CLIENTS OF NODE", c.Nodes, func(r rates.Row) string { return r.Node }},
		{"DISK", c.Disks, func(r rates.Row) string { return r.Node + ":" + printable(r.Name) }},
	}
	for i, room := range shareLines(tables, height-len(lines)-2*len(tables)) {
		lines = append(lines, tables[i].lines(room)...)
	}
	return lines
}

// shareLines deals lines to the tables in turn, so that a long one hides no other.
func shareLines(tables []topTable, lines int) []int {
	room := make([]int, len(tables))
	for dealt := true; dealt; {
		dealt = false
		for i, t := range tables {
			if room[i] < len(t.rows) && (lines > 0 || room[i] == 0) {
				room[i], lines, dealt = room[i]+1, lines-1, true
			}
		}
	}
	return room
}

func (t topTable) lines(room int) []string {
	if room == 0 {
		return nil
	}
	heading := t.heading
	if room < len(t.rows) {
		heading += fmt.Sprintf(" (%d of %d)", room, len(t.rows))
	}
	lines := []string{"", topHeading(heading)}
	for _, r := range t.rows[:room] {
		lines = append(lines, topRow(r.IO, t.name(r)))
	}
	return lines
}

func topHeading(name string) string {
	return strings.TrimRight(strings.Repeat(fmt.Sprintf(rateColumns, "IOPS", "MiB/s", "AVG ms", "P99 ms"), 2)+"  "+name, " ")
}

func topRow(io rates.IO, name string) string {
	if io.Read.Errors+io.Write.Errors > 0 {
		name = "ERRORS " + name
	}
	return rateCells(io.Read) + rateCells(io.Write) + "  " + name
}

func rateCells(r rates.Rate) string {
	if r.Requests == 0 {
		return fmt.Sprintf(rateColumns, "0", "-", "-", "-")
	}
	iops := fmt.Sprintf("%.0f", max(r.Requests, 1))
	if len(iops) > 6 {
		iops = fmt.Sprintf("%.0fk", r.Requests/1000)
	}
	return fmt.Sprintf(rateColumns, iops, threeDigits(r.Bytes/(1<<20)), threeDigits(1000*r.MeanSeconds), threeDigits(1000*r.P99Seconds))
}

func threeDigits(n float64) string {
	switch {
	case n < 10:
		return fmt.Sprintf("%.2f", n)
	case n < 100:
		return fmt.Sprintf("%.1f", n)
	default:
		return fmt.Sprintf("%.0f", n)
	}
}

// printable quotes a path that a terminal would act on.
func printable(path string) string {
	if strings.ContainsFunc(path, unicode.IsControl) {
		return strconv.Quote(path)
	}
	return path
}
