package rig

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// FileSystem is an ext4 in a file of the test's own, which can hang, fill up or fail.
type FileSystem struct {
	// Path is where it is mounted.
	Path string

	t      testing.TB
	image  string
	frozen bool
}

// NewFileSystem mounts an empty file system of a size such as "2G". It needs root.
func NewFileSystem(t testing.TB, size string) *FileSystem {
	t.Helper()
	Need(t, "mke2fs", "mount", "mountpoint", "umount", "fsfreeze")
	home := Dir(t)
	f := &FileSystem{Path: filepath.Join(home, "fs"), t: t, image: filepath.Join(home, "image")}
	Check(t, os.Mkdir(f.Path, 0o755))
	// Small files would otherwise get blocks of 1 KiB, and root a reserve.
	Run(t, "mke2fs", "-q", "-t", "ext4", "-b", "4096", "-m", "0", f.image, size)
	f.unmountAtExit()
	r := f.mount()
	if r.Code != 0 {
		lack(t, "cannot mount a loop device; run as root: "+r.Stderr)
	}
	return f
}

func (f *FileSystem) mount() Result {
	return Try(f.t, "mount", "-o", "loop,noinit_itable", f.image, f.Path)
}

// unmountAtExit leaves that to a process which waits for the end of its input. So not
// even kill -9 of the test leaves a mount behind, or a node stuck in a frozen one.
func (f *FileSystem) unmountAtExit() {
	const script = `read -r _; mountpoint -q "$0" || exit 0; fsfreeze --unfreeze "$0"; umount --lazy "$0"`
	cmd := exec.Command("sh", "-c", script, f.Path)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C must not reach it.
	input, err := cmd.StdinPipe()
	Check(f.t, err)
	Check(f.t, cmd.Start())
	f.t.Cleanup(func() { Check(f.t, errors.Join(input.Close(), cmd.Wait())) })
}

// mustBeMounted keeps a fault from reaching the file system that holds Path.
func (f *FileSystem) mustBeMounted() {
	f.t.Helper()
	Run(f.t, "mountpoint", f.Path)
}

// Freeze makes every write hang.
func (f *FileSystem) Freeze() {
	f.t.Helper()
	f.mustBeMounted()
	Run(f.t, "fsfreeze", "--freeze", f.Path)
	f.frozen = true
	f.t.Cleanup(f.Thaw) // Until then, a process that writes to it cannot be killed.
}

// Thaw undoes Freeze.
func (f *FileSystem) Thaw() {
	f.t.Helper()
	if f.frozen {
		Run(f.t, "fsfreeze", "--unfreeze", f.Path)
		f.frozen = false
	}
}

func (f *FileSystem) filler() string { return filepath.Join(f.Path, "filler") }

// Fill takes every free block.
func (f *FileSystem) Fill() {
	f.t.Helper()
	f.mustBeMounted()
	file, err := os.Create(f.filler())
	Check(f.t, err)
	defer file.Close()
	var size int64
	for step := int64(64 << 20); step >= 4096; {
		err := unix.Fallocate(int(file.Fd()), 0, size, step)
		if errors.Is(err, unix.ENOSPC) {
			step /= 2
			continue
		}
		Check(f.t, err)
		size += step
	}
}

// Empty undoes Fill.
func (f *FileSystem) Empty() {
	f.t.Helper()
	Check(f.t, os.Remove(f.filler()))
}

// Fail makes reads and writes fail, and loses what was not synced, as a dead device does.
func (f *FileSystem) Fail() {
	f.t.Helper()
	const ext4Shutdown, noLogFlush = 0x8004587d, 2
	f.mustBeMounted()
	dir, err := os.Open(f.Path)
	Check(f.t, err)
	defer dir.Close()
	Check(f.t, unix.IoctlSetPointerInt(int(dir.Fd()), ext4Shutdown, noLogFlush))
}

// Abort makes the file system read-only under its users, as ext4 does after an error.
func (f *FileSystem) Abort() {
	f.t.Helper()
	f.mustBeMounted()
	Run(f.t, "mount", "-o", "remount,errors=remount-ro,abort", f.Path)
}

// Remount undoes Fail and Abort. No process may have the file system open.
func (f *FileSystem) Remount() {
	f.t.Helper()
	Run(f.t, "umount", f.Path)
	f.mount().Want(f.t, 0)
}
