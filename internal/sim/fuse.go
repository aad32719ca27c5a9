package sim

import (
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

// fusedFS is a device whose writes and syncs burn down its boot's fuse. A fake
// disk can cut its own power, but not that of the rest of its host.
type fusedFS struct {
	disk.FS
	boot   *boot
	device *fakedisk.Disk
}

func (b *boot) mount(device *fakedisk.Disk) disk.FS { return &fusedFS{device.FS(), b, device} }

func (fs *fusedFS) Open(path string, mode disk.Mode) (disk.File, error) {
	f, err := fs.FS.Open(path, mode)
	if err != nil {
		return nil, err
	}
	return fusedFile{f, fs}, nil
}

func (fs *fusedFS) Rename(from, to string) error {
	return fs.burn(func() error { return fs.FS.Rename(from, to) })
}

func (fs *fusedFS) burn(call func() error) error {
	b := fs.boot
	if b.fuse.Add(-1) != 0 || !b.alive() {
		return call()
	}
	// Nobody may hear of the error that the call is about to get.
	b.silence(poweredOff)
	fs.device.PowerOffAt(1)
	defer b.end(poweredOff)
	return call()
}

type fusedFile struct {
	disk.File
	fs *fusedFS
}

func (f fusedFile) WriteAt(p []byte, off int64) (n int, err error) {
	err = f.fs.burn(func() (err error) {
		n, err = f.File.WriteAt(p, off)
		return err
	})
	return n, err
}

func (f fusedFile) Sync() error { return f.fs.burn(f.File.Sync) }
