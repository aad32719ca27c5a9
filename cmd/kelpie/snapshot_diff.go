package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/units"
)

func snapshotDiffCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "diff", ArgsUsage: "NAME@OLD NAME[@NEW]",
		Usage: "list the ranges that changed between two snapshots",
		Description: help("Offsets and lengths are in bytes, and cover whole 4 KiB blocks. A range is 'data', or 'zero'\n"+
			"if it now reads as zeros. Without @NEW it compares with the volume as it is now.",
			"kelpie snapshot diff db@monday db@tuesday"),
	}, onSnapshot(diffSnapshots))
}

func diffSnapshots(in invocation, old api.SnapshotName) error {
	newer, err := parseExport(in.Args().Get(1))
	if err != nil {
		return err
	}
	if newer.Volume != old.Volume {
		return usagef("%q and %q are different volumes\nCompare two snapshots of one volume.", old.Volume, newer.Volume)
	}
	// There may be millions of ranges, so each is printed as it comes.
	out := bufio.NewWriter(in.App.Writer)
	format, first := diffFormat{writeChange, writeDifference}, true
	if in.Bool("json") {
		format = diffFormat{encodeChange, encodeDifference}
	}
	q := api.Comparison{Volume: old.Volume, Old: old.Name, New: newer.Name}
	total, err := api.DiffSnapshots.Call(in.Context.Context, in.client(), q, func(changes []api.Change) error {
		for _, change := range changes {
			format.change(out, change, first)
			first = false
		}
		return out.Flush()
	})
	if err != nil {
		return err
	}
	format.total(out, total)
	return out.Flush()
}

// diffFormat writes a diff piece by piece.
type diffFormat struct {
	change func(w io.Writer, c api.Change, first bool)
	total  func(w io.Writer, d api.Difference)
}

func writeChange(w io.Writer, c api.Change, first bool) {
	const columns = "%-15v  %-15v  %s\n" // The largest volume's size has 15 digits.
	if first {
		fmt.Fprintf(w, columns, "OFFSET", "LENGTH", "KIND")
	}
	kind := "data"
	if c.Zero {
		kind = "zero"
	}
	fmt.Fprintf(w, columns, c.Offset, c.Length, kind)
}

func writeDifference(w io.Writer, d api.Difference) {
	if d.Ranges == 0 {
		fmt.Fprintln(w, "Nothing changed.")
		return
	}
	fmt.Fprintf(w, "%s changed in %s", units.Size(d.Bytes), units.Count(d.Ranges, "range"))
	if d.ZeroBytes > 0 {
		fmt.Fprintf(w, ": %s of data and %s of zeros", units.Size(d.Bytes-d.ZeroBytes), units.Size(d.ZeroBytes))
	}
	fmt.Fprintln(w, ".")
}

const openRanges = `{"ranges": [`

func encodeChange(w io.Writer, c api.Change, first bool) {
	before := ","
	if first {
		before = openRanges
	}
	text, _ := json.Marshal(c) // It cannot fail.
	fmt.Fprintf(w, "%s\n  %s", before, text)
}

func encodeDifference(w io.Writer, d api.Difference) {
	if d.Ranges == 0 {
		fmt.Fprint(w, openRanges)
	}
	fields, _ := json.Marshal(d) // It cannot fail.
	fmt.Fprintf(w, "\n], %s\n", fields[len("{"):])
}
