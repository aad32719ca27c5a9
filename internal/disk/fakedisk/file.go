package fakedisk

import (
	"io"
	"io/fs"
	"syscall"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/disk"
)

type file struct {
	boot   *boot
	inode  *inode
	path   string
	mode   disk.Mode
	closed bool
}

// check refuses what the kernel would refuse.
func (f *file) check(p []byte, off int64) error {
	switch {
	case f.closed:
		return fs.ErrClosed
	case off < 0, f.mode&disk.Direct != 0 && (off%pageSize != 0 || !buffer.Aligned(p)):
		return syscall.EINVAL
	}
	return nil
}

func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	err = f.boot.read("read", f.path, func() (err error) {
		n, err = f.read(p, off)
		return err
	})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) read(p []byte, off int64) (int, error) {
	if err := f.check(p, off); err != nil {
		return 0, err
	}
	n := max(min(int64(len(p)), f.inode.size-off), 0)
	for i := range pagesOf(off, n) {
		if f.inode.spoiled[i] {
			return 0, syscall.EIO
		}
	}
	f.inode.read(p[:n], off)
	f.boot.bytesRead += n
	return int(n), nil
}

// ReadCached takes everything for cached while the device is quick and well.
func (f *file) ReadCached(p []byte, off int64) error {
	b := f.boot
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.boot != b || b.hung || b.failing || b.latency > 0 {
		return disk.ErrWouldBlock
	}
	if n, err := f.read(p, off); err != nil || n < len(p) {
		return disk.ErrWouldBlock
	}
	return nil
}

func (f *file) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.boot.read("write", f.path, func() error {
		if err := f.check(p, off); err != nil {
			return err
		}
		if f.boot.readOnly {
			return syscall.EROFS
		}
		if n = int(f.fit(off, int64(len(p)))); n > 0 {
			f.inode.write(p[:n], off)
		}
		switch err := f.boot.count(); {
		case err != nil:
			return err
		case n < len(p):
			return syscall.ENOSPC
		case f.mode&disk.Synced == 0 || f.boot.ignoreSyncs:
		case f.boot.failSyncs:
			f.inode.dropUnsynced()
			return syscall.EIO
		default:
			f.inode.syncRange(off, int64(n))
		}
		return nil
	})
	return n, err
}

// fit returns how much of a range there is space for.
func (f *file) fit(off, length int64) int64 {
	free := f.boot.free()
	for i := range pagesOf(off, length) {
		if f.inode.pages[i] != nil {
			continue
		}
		if free -= pageSize; free < 0 {
			return max(i*pageSize-off, 0)
		}
	}
	return length
}

func (f *file) Sync() error {
	b := f.boot
	return b.do("sync", f.path, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		if b.failing || b.failSyncs {
			f.inode.dropUnsynced()
			return syscall.EIO
		}
		if err := b.count(); err != nil || b.ignoreSyncs {
			return err
		}
		f.inode.sync()
		return nil
	})
}

func (f *file) Size() (size int64, err error) {
	err = f.boot.read("stat", f.path, func() error {
		size = f.inode.size
		return f.check(nil, 0)
	})
	return size, err
}

// change is boot.write for a call that needs the file open.
func (f *file) change(op string, call func() error) error {
	return f.boot.write(op, f.path, func() error {
		if f.closed {
			return fs.ErrClosed
		}
		return call()
	})
}

func (f *file) Truncate(size int64) error {
	return f.change("truncate", func() error {
		f.inode.truncate(size)
		return nil
	})
}

func (f *file) Allocate(off, n int64) error {
	return f.change("allocate", func() error {
		fit := f.fit(off, n)
		for i := range pagesOf(off, fit) {
			if f.inode.pages[i] == nil {
				f.inode.change(i, zeros)
			}
		}
		f.inode.resize(max(f.inode.size, off+fit))
		if fit < n {
			return syscall.ENOSPC
		}
		return nil
	})
}

func (f *file) Punch(off, n int64) error {
	return f.change("punch", func() error {
		f.inode.punch(off, off+n)
		return nil
	})
}

func (f *file) Close() error {
	set(f.boot.Disk, &f.closed, true)
	return nil
}
