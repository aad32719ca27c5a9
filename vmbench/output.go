package vmbench

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/report"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// consoleLines is how much of a failed VM's console an error shows.
const consoleLines = 10

// checkOut finds out now, and not after an hour, that the results cannot be kept.
func (r *run) checkOut() error {
	err := os.MkdirAll(r.Out, 0o777)
	if err == nil {
		err = unix.Access(r.Out, unix.W_OK)
	}
	if err != nil {
		return fmt.Errorf("cannot write results in %s: %w\nName another folder with --out.", r.Out, err)
	}
	return nil
}

func (r *run) writeOut() error {
	err := errors.Join(
		r.writeFile("result.json", r.writeJSON),
		r.writeFile("vms.csv", r.result.WriteCSV),
		r.writeFile("report.html", func(w io.Writer) error { return report.Write(w, r.result) }),
	)
	if err == nil {
		fmt.Fprintf(r.Log, "The report is %s\n", filepath.Join(r.Out, "report.html"))
	}
	if r.JSON != nil {
		err = errors.Join(err, r.writeJSON(r.JSON))
	}
	return err
}

func (r *run) writeFile(name string, write func(io.Writer) error) error {
	var content bytes.Buffer
	if err := write(&content); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(r.Out, name), content.Bytes(), 0o666)
}

func (r *run) writeJSON(w io.Writer) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(r.result)
}

// failures tells of the first VM that failed, if any did.
func (r *run) failures() error {
	failed := r.result.Failures()
	if len(failed) == 0 {
		return nil
	}
	first := failed[0]
	return fmt.Errorf("%s failed. %s: %s%s\nThe report has each failure.", units.Count(len(failed), "VM"), first.Name, first.Error, consoleEnd(first.Console))
}

// consoleEnd is for the end of an error.
func consoleEnd(console string) string {
	if console == "" {
		return ""
	}
	lines := strings.Split(console, "\n")
	return "\nIts console ends:\n  | " + strings.Join(lines[max(0, len(lines)-consoleLines):], "\n  | ")
}

// summary is a fleet's line in the log.
func summary(command string, f *result.Fleet) string {
	line := fmt.Sprintf("%-5s %8s: ", f.Backend, units.Count(f.VMs, "VM"))
	switch i := f.Interference; {
	case i != nil:
		return fmt.Sprintf("%-5s %.0f IOPS alone, %.0f beside %s at %s/s: pressure %.2f", f.Backend, i.Alone.IOPS, i.Shared.IOPS,
			units.Count(i.Neighbours, "neighbour"), units.Size(int64(i.NeighboursShared.BytesPerSecond)), i.Pressure)
	case f.Failed == f.VMs:
		return line + "all failed"
	case f.Rate != nil:
		line += fmt.Sprintf("%.0f IOPS, %s/s, %.2f ms a request", f.Rate.IOPS, units.Size(int64(f.Rate.BytesPerSecond)), 1000*f.Rate.LatencySeconds)
	default:
		line += fmt.Sprintf("clone %.2f s, %s %.2f s (slowest %.2f s)", f.CloneSeconds, command, f.BootSeconds.Mean, f.BootSeconds.Max)
	}
	if command == result.Boot {
		line += fmt.Sprintf(", shutdown %.2f s", f.ShutdownSeconds.Mean)
	}
	if f.Gateways != nil {
		line += fmt.Sprintf(", fetched %.2f boots' worth", f.BootsWorth())
	}
	if f.Failed > 0 {
		line += fmt.Sprintf(", %d failed", f.Failed)
	}
	return line
}
