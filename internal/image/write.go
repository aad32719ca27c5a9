package image

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/kelpie/kelpie/internal/parallel"
	"github.com/kelpie/kelpie/snapshot"
)

// Disk is what to write as an image.
type Disk struct {
	Format Format
	Size   int64
	// Next returns ascending extents, and then io.EOF. All else is zeros.
	Next func() (snapshot.Extent, error)
}

// Stream writes the image from start to end, as a pipe needs it.
func (d Disk) Stream(ctx context.Context, w io.Writer) error {
	if d.Format == Raw {
		return d.streamRaw(ctx, w)
	}
	dir, err := os.MkdirTemp(scratchDir(), "kelpie-")
	if err != nil {
		return noScratch(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "disk."+string(d.Format))
	if err := d.create(ctx, path); err != nil {
		return err
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	// The reader of a pipe can end this process, so the name must go first.
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	_, err = io.Copy(w, Interruptible(ctx, f))
	return err
}

func (d Disk) streamRaw(ctx context.Context, w io.Writer) error {
	out, zeros := bufio.NewWriterSize(w, pipeBuffer), make([]byte, 1<<20)
	for off := int64(0); ; {
		e, err := d.Next()
		ended := errors.Is(err, io.EOF)
		if ended {
			e, err = snapshot.Extent{Offset: d.Size}, nil
		}
		for off < e.Offset && err == nil {
			var n int
			n, err = out.Write(zeros[:min(e.Offset-off, int64(len(zeros)))])
			off, err = off+int64(n), cmp.Or(err, context.Cause(ctx))
		}
		if err != nil {
			return err
		}
		if ended {
			return out.Flush()
		}
		if _, err := out.Write(e.Data); err != nil {
			return err
		}
		off += int64(len(e.Data))
	}
}

// create makes a sparse image at a new absolute path.
func (d Disk) create(ctx context.Context, path string) error {
	if d.Format != Raw {
		return d.createWithQEMU(ctx, path)
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	if err = f.Truncate(d.Size); err == nil {
		err = d.copyTo(ctx, func(_ context.Context, p []byte, off int64) error {
			_, err := f.WriteAt(p, off)
			return err
		})
	}
	return cmp.Or(err, f.Close())
}

func (d Disk) createWithQEMU(ctx context.Context, path string) error {
	args := []string{"create", "-q", "-f", d.Format.driver()}
	if d.Format == vhd {
		args = append(args, "-o", "force_size=on") // It would round up to whole cylinders.
	}
	if err := newTool(ctx, "qemu-img", append(args, path, strconv.FormatInt(d.Size, 10))...).run(); err != nil {
		return err
	}
	s, err := opening{format: d.Format, name: path}.serve(ctx, "--cache=writeback")
	if err != nil {
		return err
	}
	if size := s.Export().Size; size != d.Size {
		err = fmt.Errorf("%s cannot hold a disk of exactly %d bytes, only one of %d\nUse another format.", d.Format, d.Size, size)
	} else if err = d.copyTo(ctx, s.Write); err == nil {
		err = s.Flush(ctx)
	}
	return cmp.Or(err, s.close())
}

func (d Disk) copyTo(ctx context.Context, write func(context.Context, []byte, int64) error) error {
	return parallel.Write(ctx, d.Next, func(ctx context.Context, e snapshot.Extent) error {
		if e.Data == nil {
			return nil
		}
		return write(ctx, e.Data, e.Offset)
	})
}
