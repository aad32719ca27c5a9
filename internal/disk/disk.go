// Package disk is the one way that Kelpie touches the files it must not lose,
// so that tests can put a device that loses power in place of the real one.
package disk

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
)

var (
	// ErrLocked means that a lock is already held.
	ErrLocked = errors.New("in use by another process")
	// ErrWouldBlock means that a read would have to wait for the device.
	ErrWouldBlock = errors.New("the read would wait for the device")
)

// Mode says how a file is opened. It is always open to read and write.
type Mode uint8

// The modes, which may be combined.
const (
	// Create makes the file, for its owner alone, if it is missing.
	Create Mode = 1 << iota
	// Direct bypasses the page cache where the file system allows it. Offsets
	// must be multiples of 4096, and memory must be buffer.Aligned.
	Direct
	// Synced makes each write durable before it returns.
	Synced
)

// Space is the size of a file system and what is left of it, in bytes.
type Space struct{ Size, Free int64 }

// FS is a file system. Its errors match fs.ErrNotExist and syscall.ENOSPC
// where those are the cause. A name that is made, changed or removed is
// durable only after SyncDir.
type FS interface {
	Open(path string, mode Mode) (File, error)
	Rename(from, to string) error
	Remove(path string) error
	// MkdirAll makes a directory and its parents, durably.
	MkdirAll(dir string) error
	// ReadDir returns the names in a directory, sorted.
	ReadDir(dir string) ([]string, error)
	SyncDir(dir string) error
	Space(dir string) (Space, error)
	// Lock makes the file if need be, and locks it until the result is closed
	// or the process ends. It returns ErrLocked instead of waiting.
	Lock(path string) (io.Closer, error)
}

// File is an open file. A change is durable only after Sync. Calls may run
// concurrently, except for Close.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// ReadCached fills p from the page cache, or returns ErrWouldBlock.
	ReadCached(p []byte, off int64) error
	// Sync makes the file's contents and size durable. If it fails, unsynced
	// changes may be lost even though a later Sync succeeds.
	Sync() error
	Size() (int64, error)
	Truncate(size int64) error
	// Allocate reserves space for a range, and extends the file to hold it.
	Allocate(off, n int64) error
	// Punch gives a range's space back. It then reads as zeros.
	Punch(off, n int64) error
}

// ReadFile returns the contents of a file.
func ReadFile(fs FS, path string) ([]byte, error) {
	f, err := fs.Open(path, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	size, err := f.Size()
	if err != nil {
		return nil, err
	}
	data := make([]byte, size)
	if _, err := f.ReadAt(data, 0); err != nil {
		return nil, fmt.Errorf("cannot read %s: %w", path, err)
	}
	return data, nil
}

// WriteFile replaces a file, atomically and durably.
func WriteFile(fs FS, path string, data []byte) error {
	temp := path + ".new"
	f, err := fs.Open(temp, Create)
	if err != nil {
		return err
	}
	if err = f.Truncate(0); err == nil {
		_, err = f.WriteAt(data, 0)
	}
	if err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = fs.Rename(temp, path)
	}
	if err != nil {
		_ = fs.Remove(temp) // If it stays, the next attempt overwrites it.
		return err
	}
	return fs.SyncDir(filepath.Dir(path))
}
