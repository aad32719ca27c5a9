package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/image"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/snapshot"
)

func volumeExportCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "export", ArgsUsage: "NAME[@SNAP] FILE",
		Usage: "write a volume or a snapshot as a disk image",
		Description: help("The image is raw unless --format says otherwise, and appears only once it is complete. FILE may be\n"+
			"a block device, or - for standard output. Of a volume that is being written, export a snapshot.",
			"kelpie volume export db@monday db.raw", "kelpie volume export db db.qcow2 --format qcow2",
			"kelpie volume export db@monday - | sha256sum"),
		Flags: []cli.Flag{formatFlag("the image's `FORMAT`", image.Writable), switchFlag("yes", "overwrite FILE without asking")},
	}, exportVolume)
}

// exported is what an export reports.
type exported struct {
	File      string       `json:"file"`
	Format    image.Format `json:"format"`
	SizeBytes int64        `json:"size_bytes"`
	DataBytes int64        `json:"data_bytes"`
}

func exportVolume(in invocation) error {
	name, path := in.Args().Get(0), in.Args().Get(1)
	if _, err := parseExport(name); err != nil {
		return err
	}
	format, err := in.format(image.Writable)
	if err != nil {
		return err
	}
	e := exported{File: path, Format: cmp.Or(format, image.Raw)}
	if path == standardStream || in.isOutput(path) {
		return in.exportToOutput(name, e)
	}
	return in.exportToFile(name, e)
}

func (in invocation) exportToOutput(name string, e exported) error {
	if err := refuseTerminal(in.App.Writer, "output", "Pipe or redirect it, or name a file."); err != nil {
		return err
	}
	ctx, stop := in.Context.Context, func() {}
	if e.Format != image.Raw { // Only then is there a temporary file to remove.
		ctx, stop = interruptible(ctx)
	}
	defer stop()
	err := in.export(ctx, name, &e, func(ctx context.Context, d image.Disk) error { return d.Stream(ctx, in.App.Writer) })
	if err == nil {
		err = syncOutput(in.App.Writer)
	}
	return transferError(ctx, err, "cannot export to standard output", "the output is not complete")
}

func (in invocation) exportToFile(name string, e exported) error {
	path, cannot := e.File, fmt.Sprintf("cannot export to %q", e.File)
	target, err := image.NewTarget(path)
	if err != nil {
		return fmt.Errorf("%s: %w", cannot, err)
	}
	if target.Occupied() {
		if err := in.confirm(fmt.Sprintf("exporting to %q destroys what it holds now", path)); err != nil {
			return err
		}
	}
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	if err := in.export(ctx, name, &e, target.Save); err != nil {
		return transferError(ctx, err, cannot, "the export was abandoned")
	}
	text := fmt.Sprintf("Exported %s to %s: a %s image of %s, with %s of data.", name, path, e.Format, units.Size(e.SizeBytes), units.Size(e.DataBytes))
	if named, err := image.ParseFormat(strings.TrimPrefix(filepath.Ext(path), "."), image.Writable); err == nil && !in.IsSet("format") && named != e.Format {
		text += fmt.Sprintf("\nIt is raw in spite of its name. For %s, add --format %[1]s.", named)
	}
	return in.reportf(e, "%s", text)
}

// isOutput reports whether a path, such as /dev/stdout, leads to standard output,
// where a report would become a part of the image.
func (in invocation) isOutput(path string) bool {
	out, ok := in.App.Writer.(*os.File)
	if !ok || path == os.DevNull {
		return false
	}
	named, err := os.Stat(path)
	open, _ := out.Stat()
	return err == nil && os.SameFile(named, open)
}

// export has save write the image, and fills in its sizes.
func (in invocation) export(ctx context.Context, name string, e *exported, save func(context.Context, image.Disk) error) error {
	meter := in.transferMeter()
	defer meter.clear()
	err := in.download(ctx, api.Source{Name: name}, func(stream *snapshot.Reader) error {
		e.SizeBytes = stream.Size()
		return save(ctx, image.Disk{Format: e.Format, Size: e.SizeBytes, Next: meter.watch("exporting", stream)})
	})
	e.DataBytes = meter.data
	return err
}
