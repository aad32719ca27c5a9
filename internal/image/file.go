package image

import (
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/parallel"
)

// qemuWriteLock is the byte of an image that QEMU locks while it may write to it.
const qemuWriteLock = 101

// file is a regular file or a block device.
type file struct {
	*os.File
	size   int64
	device bool
	path   string // It is empty if the file has no name.
}

// seekable returns input as a file, or the zero file if it must be read as a pipe.
func seekable(input io.Reader) (file, error) {
	f, ok := input.(*os.File)
	if !ok {
		return file{}, nil
	}
	info, err := f.Stat()
	switch {
	case err != nil:
		return file{}, err
	case info.IsDir():
		return file{}, errors.New("it is a directory")
	case !info.Mode().IsRegular() && !isBlockDevice(info):
		return file{}, nil
	}
	if start, err := f.Seek(0, io.SeekCurrent); err != nil || start != 0 {
		return file{}, err
	}
	size, err := f.Seek(0, io.SeekEnd)
	return file{File: f, size: size, device: isBlockDevice(info)}, err
}

func isBlockDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }

// peek returns n bytes at an offset, or as many as the file has there.
func (f file) peek(off int64, n int) ([]byte, error) {
	if off < 0 || off >= f.size {
		return nil, nil
	}
	p := make([]byte, min(int64(n), f.size-off))
	return p, f.readFull(p, off)
}

func (f file) readFull(p []byte, off int64) error {
	_, err := f.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		return errors.New("it shrank while it was being read")
	}
	return err
}

// reaches refuses a file that lacks a range which its format calls for.
func (f file) reaches(format Format, off, length uint64) error {
	if size := uint64(f.size); off > size || length > size-off {
		return cutShort(format, "it has %d bytes, and needs at least %d", size, max(off, off+length))
	}
	return nil
}

// checkIdle refuses the disk of a running VM, which would be read as a mix of moments.
func (f file) checkIdle() error {
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: qemuWriteLock, Len: 1}
	if unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type == unix.F_RDLCK && lock.Len > 0 {
		return errors.New("QEMU has it open for writing\nStop the VM or the program that uses it.")
	}
	return nil
}

// data yields, in whole sectors, what of the first size bytes is not a hole.
func (f file) data(size int64) iter.Seq2[parallel.Range, error] {
	return func(yield func(parallel.Range, error) bool) {
		for off := int64(0); off < size; {
			start, err := f.Seek(off, unix.SEEK_DATA)
			if errors.Is(err, unix.ENXIO) || start >= size {
				return
			}
			end, holeErr := f.Seek(start, unix.SEEK_HOLE)
			if err != nil || holeErr != nil || end <= start {
				start, end = off, size // It cannot tell, as a block device cannot.
			}
			start, off = start/sectorSize*sectorSize, roundUp(min(end, size))
			if !yield(parallel.Range{Offset: start, Length: off - start}, nil) {
				return
			}
		}
	}
}
