package image

import (
	"context"
	"errors"
	"io"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/parallel"
	"github.com/kelpie/kelpie/snapshot"
)

const copying = "importing"

func (r *reader) readRawFile(ctx context.Context, f file) (int64, error) {
	tail, err := f.peek(f.size-sectorSize, sectorSize)
	if err != nil {
		return 0, err
	}
	size, err := r.rawSize(tail, f.size)
	if err != nil {
		return 0, err
	}
	read := func(_ context.Context, p []byte, off int64) error {
		n := min(int64(len(p)), size-off)
		clear(p[n:])
		return f.readFull(p[:n], off)
	}
	if err := parallel.Read(ctx, f.data(size), read, r.useOf(size)); err != nil {
		return 0, err
	}
	// What was cut off meanwhile would have passed for a hole.
	if now, err := f.Seek(0, io.SeekEnd); err != nil || now != f.size {
		return 0, errors.New("its size changed while it was being read\nWait until it is complete.")
	}
	return size, nil
}

// useOf returns r.use, with the progress through a disk of this size.
func (r *reader) useOf(size int64) func(snapshot.Extent) error {
	return func(e snapshot.Extent) error {
		r.Progress(copying, e.Offset, size)
		return r.use(e)
	}
}

// readRawPipe holds the last sector back, since it may be a VHD's footer.
func (r *reader) readRawPipe(in io.Reader, progress func(stage string)) (int64, error) {
	p := make([]byte, ids.ObjectSize+2*sectorSize)
	var off int64
	for held := 0; ; {
		n, err := fill(in, p[held:])
		if err != nil {
			return 0, err
		}
		if held += n; held < len(p) {
			return r.finishRawPipe(p, held, off)
		}
		progress(copying)
		if err := r.use(snapshot.Extent{Offset: off, Length: ids.ObjectSize, Data: p[:ids.ObjectSize]}); err != nil {
			return 0, err
		}
		off, held = off+ids.ObjectSize, copy(p, p[ids.ObjectSize:])
	}
}

// finishRawPipe takes the last held bytes of the input, which are at off.
func (r *reader) finishRawPipe(p []byte, held int, off int64) (int64, error) {
	size, err := r.rawSize(p[max(0, held-sectorSize):held], off+int64(held))
	if err != nil || size == off {
		return size, err
	}
	clear(p[size-off:])
	length := roundUp(size - off)
	return size, r.use(snapshot.Extent{Offset: off, Length: length, Data: p[:length]})
}

// rawSize returns the size of the disk in a file of this length that starts like
// no format, and ends with tail.
func (r *reader) rawSize(tail []byte, length int64) (int64, error) {
	if r.Format == Raw || !isVHDFooter(tail) {
		return length, r.found(Raw)
	}
	if err := checkFixedVHD(tail, length); err != nil {
		return 0, err
	}
	return length - sectorSize, r.found(vhd)
}

// fill reads until p is full or in ends. Unlike io.ReadFull it does not take a
// decompressor's io.ErrUnexpectedEOF for an end.
func fill(in io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = in.Read(p[n:])
		n += more
	}
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, err
}
