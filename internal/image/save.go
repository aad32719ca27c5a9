package image

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// Target is a path to save an image at.
type Target struct {
	path string      // It is absolute.
	old  fs.FileInfo // It is nil if nothing was there.
}

// NewTarget looks at what is at a path, and changes nothing.
func NewTarget(path string) (Target, error) {
	old, err := os.Stat(path)
	switch {
	case path == "":
		return Target{}, errors.New("the name is empty")
	case errors.Is(err, fs.ErrNotExist):
		dir, name := filepath.Split(path)
		found, err := resolve(cmp.Or(dir, "."))
		if errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("there is no directory %q", dir)
		}
		return Target{path: filepath.Join(found, name)}, err
	case err != nil:
		return Target{}, err
	case old.IsDir():
		return Target{}, errors.New("it is a directory\nName a file in it.")
	case old.Mode().IsRegular():
		// A link to the file is to lead to the new one.
		path, err = resolve(path)
	}
	return Target{path, old}, err
}

func resolve(path string) (string, error) {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return "", err
	}
	return filepath.Abs(path)
}

// Occupied reports whether saving would destroy data.
func (t Target) Occupied() bool {
	return t.old != nil && (t.old.Mode().IsRegular() || isBlockDevice(t.old))
}

// Save writes an image durably. A file appears whole or not at all, and replaces
// only one that NewTarget saw. A device or a named pipe is written in place.
func (t Target) Save(ctx context.Context, d Disk) error {
	if t.old != nil && !t.old.Mode().IsRegular() {
		return t.overwrite(ctx, d)
	}
	if err := t.checkIdle(); err != nil {
		return err
	}
	// A VMDK records its own name, so it is the directory that is temporary.
	parent, name := filepath.Split(t.path)
	dir, err := os.MkdirTemp(parent, ".kelpie-partial-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	draft := filepath.Join(dir, name)
	if err := d.create(ctx, draft); err != nil {
		return err
	}
	if err := cmp.Or(t.inherit(draft), syncPath(draft), context.Cause(ctx)); err != nil {
		return err
	}
	if err := t.publish(draft); err != nil {
		return err
	}
	return syncPath(parent)
}

func (t Target) checkIdle() error {
	f, err := os.Open(t.path)
	if err != nil {
		return nil // What cannot be read can still be replaced.
	}
	defer f.Close()
	return file{File: f}.checkIdle()
}

// inherit keeps a private file private when it is replaced.
func (t Target) inherit(draft string) error {
	if t.old == nil {
		return nil
	}
	if owner, ok := t.old.Sys().(*syscall.Stat_t); ok {
		_ = os.Chown(draft, int(owner.Uid), int(owner.Gid)) // Only root may give files away.
	}
	return os.Chmod(draft, t.old.Mode().Perm())
}

func (t Target) publish(draft string) error {
	if t.old != nil {
		return os.Rename(draft, t.path)
	}
	err := unix.Renameat2(unix.AT_FDCWD, draft, unix.AT_FDCWD, t.path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // As on NFS.
		err = os.Link(draft, t.path)
	}
	if errors.Is(err, fs.ErrExist) {
		return errors.New("something else has taken that name, and was left alone\nUse another.")
	}
	return err
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return cmp.Or(f.Sync(), f.Close())
}

func (t Target) overwrite(ctx context.Context, d Disk) error {
	if !isBlockDevice(t.old) {
		f, err := os.OpenFile(t.path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return cmp.Or(d.Stream(ctx, f), f.Close())
	}
	// O_EXCL refuses a device that is mounted.
	f, err := os.OpenFile(t.path, os.O_WRONLY|os.O_EXCL, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	size, err := f.Seek(0, io.SeekEnd)
	if err == nil && d.Format == Raw && size < d.Size {
		err = fmt.Errorf("the device has %d bytes, and the volume %d", size, d.Size)
	}
	if err := cmp.Or(err, file{File: f}.checkIdle()); err != nil {
		return err
	}
	if err := d.Stream(ctx, io.NewOffsetWriter(f, 0)); err != nil {
		return fmt.Errorf("%w\nThe device may hold a part of the image.", err)
	}
	return f.Sync()
}
