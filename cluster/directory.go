package cluster

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/disk"
)

// passable lets QEMU reach the NBD socket, and nobody list the directory. The
// files in it are for their owner alone.
const passable = 0o711

// directory is a node's state directory. It is locked itself, so that the lock
// leaves no file behind.
type directory struct {
	path string
	lock *os.File
	made []string // What this start has made, outermost first.
}

// lockIfPresent takes the directory if it exists. It changes nothing.
func (d *directory) lockIfPresent() error {
	f, err := os.Open(d.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("cannot use the node's directory: %w", err)
	}
	if err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err == nil {
		d.lock = f
		return nil
	}
	_ = f.Close()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return api.Errorf(api.Invalid, "%s is in use by another kelpie daemon\nStop that one, or give this one its own --dir.", d.path)
	}
	return fmt.Errorf("cannot lock %s: %w", d.path, err)
}

// create makes and takes the directory, if lockIfPresent did not find it.
func (d *directory) create() error {
	if d.lock != nil {
		return nil
	}
	if err := d.mkdir(d.path, passable); err != nil {
		return err
	}
	if err := d.lockIfPresent(); err != nil {
		d.made = nil // They are the other daemon's now.
		return err
	}
	return nil
}

// mkdir makes a directory and its parents durably, and notes which were new.
func (d *directory) mkdir(path string, mode fs.FileMode) error {
	_, missing := nearest(path)
	d.made = append(d.made, missing...)
	if err := (disk.OS{}).MkdirAll(path); err != nil {
		return fmt.Errorf("cannot make %s: %w", path, err)
	}
	for _, made := range missing {
		if err := os.Chmod(made, mode); err != nil {
			return err
		}
	}
	return nil
}

// letThrough makes the directory passable, if it was made by someone else.
func (d *directory) letThrough() error {
	info, err := d.lock.Stat()
	if err != nil || info.Mode()&passable == passable {
		return err
	}
	return d.lock.Chmod(info.Mode() | passable)
}

// undo removes what a start that failed has made.
func (d *directory) undo() {
	for _, path := range slices.Backward(d.made) {
		if len(path) < len(d.path) {
			_ = os.Remove(path) // Others may have begun to use a parent.
		} else {
			_ = os.RemoveAll(path)
		}
	}
}

func (d *directory) unlock() {
	if d.lock != nil {
		_ = d.lock.Close() // Nothing was written through it.
	}
}

// nearest returns the longest part of an absolute path that exists, and the
// directories that are missing below it, outermost first.
func nearest(path string) (existing string, missing []string) {
	for ; path != filepath.Dir(path); path = filepath.Dir(path) {
		if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
			break
		}
		missing = slices.Insert(missing, 0, path)
	}
	return path, missing
}

// resolve follows the symbolic links in a path that need not exist yet.
func resolve(path string) string {
	existing, _ := nearest(path)
	target, err := filepath.EvalSymlinks(existing)
	if err != nil {
		return path
	}
	return filepath.Join(target, path[len(existing):])
}

// checkDirectory refuses a path that is not a directory and cannot become one.
func checkDirectory(what, path string, mustWrite bool) error {
	existing, _ := nearest(path)
	info, err := os.Stat(existing)
	switch {
	case err == nil && info.Mode()&fs.ModeDevice != 0:
		return api.Errorf(api.Invalid, "cannot use %s as %s: %s is a device, not a directory\n"+
			"Make an ext4 or XFS file system on it, mount that, and name the mount point.", path, what, existing)
	case err == nil && !info.IsDir():
		return fmt.Errorf("cannot use %s as %s: %s is a file, not a directory", path, what, existing)
	case !mustWrite:
		return nil
	case err != nil:
		return fmt.Errorf("cannot use %s as %s: %w", path, what, err)
	}
	if err := unix.Access(existing, unix.W_OK|unix.X_OK); err != nil {
		return api.Errorf(api.Invalid, "cannot use %s as %s: %s is not writable: %v\n"+
			"Choose another directory, or run as a user who may write there.",
			path, what, existing, err)
	}
	if space, err := (disk.OS{}).Space(existing); err == nil && space.Size == 0 {
		return api.Errorf(api.Invalid, "cannot use %s as %s: its file system stores no files\n"+
			"Choose a directory on ext4 or XFS.", path, what)
	}
	return nil
}
