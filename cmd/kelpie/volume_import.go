package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/image"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/snapshot"
)

func volumeImportCommand() *cli.Command {
	return reporting(cli.Command{
		Name: "import", ArgsUsage: "FILE NAME",
		Usage: "create a volume from a disk image",
		Description: help("FILE may be a block device, or - for standard input. Its format is told by its content, and it\n"+
			"may be compressed with gzip, bzip2, xz or zstd. The volume appears only once it is complete.",
			"kelpie volume import debian.qcow2 debian", "kelpie volume import - web --copies 2 < web.raw.xz",
			"kelpie volume import /dev/vg0/db db --format raw"),
		Flags: append(defaultSchemeFlags(),
			formatFlag("insist on a `FORMAT`", image.Readable),
			switchFlag("follow", "trust the image, and read the backing and data files that it names"),
		),
	}, importVolume)
}

// imported is what an import reports.
type imported struct {
	api.Volume
	// Formats has the image's, and then each compression around it.
	Formats []image.Format `json:"formats"`
}

func importVolume(in invocation) error {
	name, err := in.name(1, "volume")
	if err != nil {
		return err
	}
	scheme, err := in.scheme()
	if err != nil {
		return err
	}
	source := image.Source{Input: in.App.Reader, Follow: in.Bool("follow")}
	if source.Format, err = in.format(image.Readable); err != nil {
		return err
	}
	cannot := "cannot import standard input"
	if path := in.Args().First(); path != standardStream {
		cannot = fmt.Sprintf("cannot import %q", path)
		file, err := os.Open(path)
		if err != nil {
			return fmt.Errorf("%s: %w", cannot, errors.Unwrap(err))
		}
		defer file.Close()
		source.Input, source.Path = file, path
	} else if err := refuseTerminal(source.Input, "input", "Pipe an image in, or name its file."); err != nil {
		return err
	}
	ctx, stop := interruptible(in.Context.Context)
	defer stop()
	v, err := in.upload(ctx, source, api.Destination{Name: name, Scheme: cmp.Or(scheme, defaultScheme)})
	if err != nil {
		return transferError(ctx, err, cannot, "no volume was made")
	}
	return in.reportf(v, "Imported volume %q from %s, %s with %s of data and %s, at %s", v.Name, image.Join(v.Formats, " in "),
		units.Size(v.SizeBytes), units.Size(v.UsedBytes), v.Policy, strings.Join(v.URIs, " and "))
}

// upload starts its stream before it reads the image, so that the node can refuse
// the name before any long unpacking.
func (in invocation) upload(ctx context.Context, source image.Source, q api.Destination) (v imported, err error) {
	meter := in.transferMeter()
	defer meter.clear()
	source.Progress = meter.show
	var info image.Info
	v.Volume, err = api.LoadVolume.Call(ctx, in.client(), q, func(ctx context.Context, w io.Writer) error {
		stream, err := snapshot.NewWriter(w, snapshot.Header{})
		if err != nil {
			return err
		}
		defer stream.Close()
		info, err = image.Read(ctx, source, func(e snapshot.Extent) error {
			meter.data += e.Length
			return stream.Write(e)
		})
		if err != nil {
			return err
		}
		return stream.Finish(info.Size)
	})
	v.Formats = info.Formats
	return v, err
}
