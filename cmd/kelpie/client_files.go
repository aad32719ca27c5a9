package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/disk"
)

// clientFileNames are those that QEMU and libnbd look for.
var clientFileNames = [...]string{"ca-cert.pem", "client-cert.pem", "client-key.pem"}

// clientFiles are a client's credentials while they are being made.
type clientFiles struct {
	dir     string
	madeDir bool
	files   []*os.File
	saved   bool
}

// reserveClientFiles makes the files, empty and private. It replaces none.
func reserveClientFiles(dir string) (*clientFiles, error) {
	_, err := os.Stat(dir)
	c := &clientFiles{dir: dir, madeDir: errors.Is(err, fs.ErrNotExist)}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot use --out: %w", err)
	}
	for _, name := range clientFileNames {
		path := filepath.Join(dir, name)
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			c.discard()
			if errors.Is(err, fs.ErrExist) {
				return nil, api.Errorf(api.Conflict, "%s exists already\nGive each client its own --out, or remove the old files.", path)
			}
			return nil, fmt.Errorf("cannot use --out: %w", err)
		}
		c.files = append(c.files, f)
	}
	return c, nil
}

// save fills the files durably, in the order of clientFileNames.
func (c *clientFiles) save(contents ...[]byte) error {
	for i, f := range c.files {
		_, err := f.Write(contents[i])
		if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
			return err
		}
	}
	err := disk.OS{}.SyncDir(c.dir)
	c.saved = err == nil
	return err
}

// discard removes what was made, unless it was saved.
func (c *clientFiles) discard() {
	if c.saved {
		return
	}
	for _, f := range c.files {
		_ = f.Close()
		_ = os.Remove(f.Name())
	}
	if c.madeDir {
		_ = os.Remove(c.dir)
	}
}
