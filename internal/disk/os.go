package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// OS is the operating system's file system.
type OS struct{}

// Open implements FS.
func (OS) Open(path string, mode Mode) (File, error) {
	flags := os.O_RDWR
	if mode&Create != 0 {
		flags |= os.O_CREATE
	}
	if mode&Synced != 0 {
		flags |= unix.O_DSYNC
	}
	if mode&Direct != 0 {
		flags |= unix.O_DIRECT
	}
	f, err := os.OpenFile(path, flags, 0o600)
	if errors.Is(err, unix.EINVAL) && mode&Direct != 0 {
		f, err = os.OpenFile(path, flags&^unix.O_DIRECT, 0o600)
	}
	if err != nil {
		return nil, err
	}
	fd := int(f.Fd())
	// Readahead would fetch pages that a direct write is changing. It is only
	// advice, so a refusal does not matter.
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM)
	return &osFile{File: f, fd: fd}, nil
}

// Rename implements FS.
func (OS) Rename(from, to string) error { return os.Rename(from, to) }

// Remove implements FS.
func (OS) Remove(path string) error { return os.Remove(path) }

// MkdirAll implements FS.
func (o OS) MkdirAll(dir string) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	info, err := os.Stat(dir)
	switch {
	case err == nil && info.IsDir():
		// A process may have died before it synced the parent. If the parent
		// is not ours to read, then neither was the directory ours to make.
		if err := o.SyncDir(parent); !errors.Is(err, fs.ErrPermission) && !errors.Is(err, unix.EINVAL) {
			return err
		}
		return nil
	case err == nil:
		return &fs.PathError{Op: "mkdir", Path: dir, Err: unix.ENOTDIR}
	case !errors.Is(err, fs.ErrNotExist) || parent == dir:
		return err
	}
	if err := o.MkdirAll(parent); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return o.SyncDir(parent)
}

// ReadDir implements FS.
func (OS) ReadDir(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names, err
}

// SyncDir implements FS.
func (OS) SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// Space implements FS.
func (OS) Space(dir string) (Space, error) {
	var st unix.Statfs_t
	if err := call("statfs", dir, func() error { return unix.Statfs(dir, &st) }); err != nil {
		return Space{}, err
	}
	return Space{Size: int64(st.Blocks) * st.Frsize, Free: int64(st.Bavail) * st.Frsize}, nil
}

// Lock implements FS.
func (OS) Lock(path string) (io.Closer, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	err = call("lock", path, func() error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = &fs.PathError{Op: "lock", Path: path, Err: ErrLocked}
	}
	if err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

type osFile struct {
	*os.File
	fd int
}

func (f *osFile) ReadCached(p []byte, off int64) error {
	// Whatever went wrong, an ordinary read will get past it or report it.
	if n, err := unix.Preadv2(f.fd, [][]byte{p}, off, unix.RWF_NOWAIT); err != nil || n < len(p) {
		return ErrWouldBlock
	}
	return nil
}

func (f *osFile) Sync() error {
	return call("sync", f.Name(), func() error { return unix.Fdatasync(f.fd) })
}

func (f *osFile) Size() (int64, error) {
	info, err := f.Stat()
	if err != nil {
		return 0, err
	}
	return info.Size(), nil
}

func (f *osFile) Allocate(off, n int64) error {
	return call("allocate", f.Name(), func() error { return unix.Fallocate(f.fd, 0, off, n) })
}

func (f *osFile) Punch(off, n int64) error {
	const mode = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_KEEP_SIZE
	return call("punch", f.Name(), func() error { return unix.Fallocate(f.fd, mode, off, n) })
}

// call makes a system call, again if a signal interrupts it.
func call(op, path string, syscall func() error) error {
	for {
		switch err := syscall(); {
		case err == nil:
			return nil
		case !errors.Is(err, unix.EINTR):
			return &fs.PathError{Op: op, Path: path, Err: err}
		}
	}
}
