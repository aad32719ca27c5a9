package image

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/kelpie/kelpie/snapshot"
)

// maxCompressions stops a file that unpacks to itself.
const maxCompressions = 4

var errEmpty = errors.New("it is empty")

// Source is an image to read.
type Source struct {
	// Input is read from its present position. It may be a pipe.
	Input io.Reader
	// Path is where Input was opened, if it has a name.
	Path string
	// Format, if set, is what the image must be. Raw takes the bytes as they are,
	// even if they look like another format or a compressed file.
	Format Format
	// Follow lets the image lead to the other files that it names.
	Follow bool
	// Progress is told how far a stage has come. total is 0 if it is not known.
	// The calls do not overlap.
	Progress func(stage string, done, total int64)
}

// Info describes an image that has been read.
type Info struct {
	// Size is the disk's, rounded up to whole sectors.
	Size int64
	// Formats has the image's, and then each compression around it.
	Formats []Format
}

// reader is one run of Read.
type reader struct {
	Source
	use     func(snapshot.Extent) error
	formats []Format
}

// Read hands use what a guest would see, in ascending extents of whole sectors.
// It skips what it knows to be zeros. The extents are good only if Read succeeds:
// damage may show as late as the end.
func Read(ctx context.Context, source Source, use func(snapshot.Extent) error) (Info, error) {
	r := reader{Source: source, use: use}
	var size int64
	f, err := seekable(source.Input)
	switch {
	case err != nil:
	case f.File != nil:
		f.path = source.Path
		size, err = r.readFile(ctx, f)
	default:
		size, err = r.readPipe(ctx, source.Input, 0)
	}
	if err == nil && size == 0 {
		err = errEmpty
	}
	slices.Reverse(r.formats)
	return Info{roundUp(size), r.formats}, err
}

func roundUp(size int64) int64 { return (size + sectorSize - 1) / sectorSize * sectorSize }

// identify tells the format of what starts with head.
func (r *reader) identify(head []byte) (Format, error) {
	switch {
	case r.Format == Raw:
		return Raw, nil
	case len(r.formats) > maxCompressions:
		return "", fmt.Errorf("it is compressed more than %d times over", maxCompressions)
	}
	return detect(head)
}

// found notes the image's own format, and holds it to the one that was stated.
func (r *reader) found(f Format) error {
	if r.formats = append(r.formats, f); r.Format != "" && r.Format != f {
		return fmt.Errorf("its format is %s, not %s\nLeave out --format to have it told by content.", f, r.Format)
	}
	return nil
}

func (r *reader) readFile(ctx context.Context, f file) (int64, error) {
	if err := f.checkIdle(); err != nil {
		return 0, err
	}
	head, err := f.peek(0, headSize)
	if err != nil {
		return 0, err
	}
	switch format, err := r.identify(head); {
	case err != nil:
		return 0, err
	case format == Raw:
		return r.readRawFile(ctx, f)
	case format.compresses():
		return r.readPipe(ctx, io.NewSectionReader(f, 0, f.size), f.size)
	default:
		return r.readWithQEMU(ctx, f, format)
	}
}

// readPipe reads an input from start to end. total is its length, if known.
func (r *reader) readPipe(ctx context.Context, input io.Reader, total int64) (int64, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	counted := &counter{Reader: Interruptible(ctx, input)}
	progress := func(stage string) { r.Progress(stage, counted.Load(), total) }
	for in := bufio.NewReaderSize(counted, pipeBuffer); ; {
		head, err := in.Peek(headSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return 0, err
		}
		switch format, err := r.identify(head); {
		case err != nil:
			return 0, err
		case format == Raw:
			return r.readRawPipe(in, progress)
		case !format.compresses():
			return r.readSpooled(ctx, in, format, progress)
		default:
			unpacked, err := unpack(ctx, in, format)
			if err != nil {
				return 0, err
			}
			defer func() { cancel(); unpacked.close() }()
			in, r.formats = bufio.NewReaderSize(unpacked, pipeBuffer), append(r.formats, format)
		}
	}
}

// readSpooled reads a format that needs seeking by way of a temporary file, which
// has no name and so cannot be left behind.
func (r *reader) readSpooled(ctx context.Context, in io.Reader, format Format, progress func(string)) (int64, error) {
	spool, err := os.CreateTemp(scratchDir(), "kelpie-")
	if err != nil {
		return 0, noScratch(err)
	}
	defer spool.Close()
	if err := os.Remove(spool.Name()); err != nil {
		return 0, err
	}
	var size int64
	for p, zeros := make([]byte, pipeBuffer), make([]byte, pipeBuffer); ; {
		n, err := fill(in, p)
		if err != nil {
			return 0, err
		}
		if n < len(p) || !bytes.Equal(p, zeros) {
			if _, err := spool.WriteAt(p[:n], size); err != nil {
				return 0, noScratch(err)
			}
		}
		if size += int64(n); n < len(p) {
			break
		}
		progress("unpacking")
	}
	if err := spool.Truncate(size); err != nil {
		return 0, noScratch(err)
	}
	return r.readWithQEMU(ctx, file{File: spool, size: size}, format)
}

// scratchDir is for large temporary files. /tmp is often memory.
func scratchDir() string {
	if _, err := os.Stat("/var/tmp"); err == nil && os.Getenv("TMPDIR") == "" {
		return "/var/tmp"
	}
	return os.TempDir()
}

func noScratch(err error) error {
	return fmt.Errorf("this format needs a temporary file: %w\nSet TMPDIR to a directory with room for it.", err)
}
