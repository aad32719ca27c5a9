package image

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// onlyLeaks is the status of qemu-img check for an image that merely wastes space.
const onlyLeaks = 3

// admit decides how QEMU may open an image, and refuses one that is not whole.
func (r *reader) admit(ctx context.Context, i *inspection) (opening, error) {
	f, format := i.file, i.format
	switch {
	case i.outside == "":
		return f.alone(format), i.verify(ctx, f.alone(format), f)
	case !r.Follow:
		return opening{}, fmt.Errorf("it names %s, and an image could so name any file of this host\n"+
			"If you trust it, add --follow to read what it names.", i.outside)
	case f.path == "":
		return opening{}, fmt.Errorf("it names %s, which cannot be found from a pipe or a compressed file\n"+
			"Put the image itself beside that file, and import it by name.", i.outside)
	}
	o, err := byPath(f.path, format)
	if err != nil {
		return o, err
	}
	return o, o.verifyChain(ctx)
}

// verify has QEMU check the image, and makes sure that holder has all its data:
// QEMU would read what is past the end as zeros.
func (i *inspection) verify(ctx context.Context, o opening, holder file) error {
	var end uint64
	err := decode(o.tool(ctx, "qemu-img", "map", "--output=json"), func(run mapped) {
		if run.Data && run.Depth == 0 && run.Offset != nil {
			end = max(end, *run.Offset+run.Length)
		}
	})
	if err != nil {
		return unreadable(i.format, err)
	}
	if err := holder.reaches(i.format, 0, end); err != nil || !i.checkable {
		return err
	}
	err = o.tool(ctx, "qemu-img", "check", "-q").run()
	switch c := new(complaint); {
	case !errors.As(err, c):
		return err
	case c.status != onlyLeaks:
		return fmt.Errorf("%w Or repair a copy with: qemu-img check -r all", damaged(i.format, c))
	}
	return nil
}

// mapped is an entry of qemu-img map.
type mapped struct {
	Length uint64
	Depth  int
	Data   bool
	Offset *uint64
}

// described is an entry of qemu-img info.
type described struct {
	Filename string
	Format   string
	Size     uint64 `json:"virtual-size"`
	Specific struct {
		Data struct {
			DataFile string `json:"data-file"`
			Extents  []described
		}
	} `json:"format-specific"`
}

// decode runs a program that prints a JSON array, which may be very long.
func decode[T any](t *tool, each func(T)) error {
	out, err := t.StdoutPipe()
	if err != nil {
		return err
	}
	if err := t.start(); err != nil {
		return err
	}
	decoder := json.NewDecoder(out)
	for _, err = decoder.Token(); err == nil && decoder.More(); {
		var entry T
		if err = decoder.Decode(&entry); err == nil {
			each(entry)
		}
	}
	_, _ = io.Copy(io.Discard, out) // The status says more.
	return cmp.Or(t.wait(), err)
}

// verifyChain checks each local file that a trusted image leads to.
func (o opening) verifyChain(ctx context.Context) error {
	var chain []described
	info := o.tool(ctx, "qemu-img", "info", "--backing-chain", "--output=json")
	if err := decode(info, func(d described) { chain = append(chain, d) }); err != nil {
		return unreadable(o.format, err)
	}
	for _, link := range chain {
		for _, part := range append(link.Specific.Data.Extents, link) {
			if err := o.verifyPart(ctx, part); err != nil {
				return fmt.Errorf("in %q, %w", part.Filename, err)
			}
		}
	}
	return nil
}

func (o opening) verifyPart(ctx context.Context, part described) error {
	if !filepath.IsAbs(part.Filename) {
		return nil // It is on the network.
	}
	f, err := o.open(part.Filename)
	if err != nil {
		return err
	}
	defer f.Close()
	// An extent of a VMDK has its type for a format.
	switch part.Format {
	case "FLAT", "VMFS":
		return f.reaches(vmdk, 0, part.Size)
	case "SPARSE":
		extent := inspection{file: f, format: vmdk}
		extent.vmdkGrains()
		return extent.err
	}
	format, _ := ParseFormat(part.Format, Readable)
	i, err := inspect(f, format)
	if err != nil || format == "" || format == Raw || (format == vmdk && i.elsewhere) {
		return err
	}
	if !i.elsewhere {
		return i.verify(ctx, f.alone(format), f)
	}
	holder, err := o.open(part.Specific.Data.DataFile)
	if err != nil {
		return err
	}
	defer holder.Close()
	return i.verify(ctx, opening{format: format, name: part.Filename, dir: o.dir}, holder)
}

// open opens a file by the name that QEMU knows it by.
func (o opening) open(name string) (file, error) {
	if !filepath.IsAbs(name) {
		name = filepath.Join(o.dir, name)
	}
	opened, err := os.Open(name)
	if err != nil {
		return file{}, err
	}
	f, err := seekable(opened)
	if f.File == nil || err != nil {
		return file{}, errors.Join(cmp.Or(err, fmt.Errorf("%q is not a file", name)), opened.Close())
	}
	return f, nil
}
