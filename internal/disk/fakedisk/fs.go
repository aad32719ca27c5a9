package fakedisk

import (
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
)

// boot is the file system as one run of a process sees it.
type boot struct {
	*Disk
	locks map[string]bool
}

// do runs one call under the lock, after any delay and unless a fault stops it.
func (b *boot) do(op, path string, call func() error) error {
	if latency := get(b.Disk, &b.latency); latency > 0 {
		time.Sleep(latency)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for b.hung && b.boot == b {
		b.resumed.Wait()
	}
	err := ErrOff
	if b.boot == b {
		err = call()
	}
	if err != nil {
		return &fs.PathError{Op: op, Path: path, Err: err}
	}
	return nil
}

// read is do for a call that only reads.
func (b *boot) read(op, path string, call func() error) error {
	return b.do(op, path, func() error {
		if b.failing {
			return syscall.EIO
		}
		return call()
	})
}

// write is do for a call that changes something.
func (b *boot) write(op, path string, call func() error) error {
	return b.read(op, path, func() error {
		if b.readOnly {
			return syscall.EROFS
		}
		if err := call(); err != nil {
			return err
		}
		return b.count()
	})
}

// count notes a write or a sync, and cuts the power if its time has come.
func (b *boot) count() error {
	if b.writes++; b.writes == b.cutAt {
		b.powerOff()
		return ErrOff
	}
	return nil
}

func (b *boot) changeName(c nameChange) {
	c.apply(b.names)
	b.unsynced = append(b.unsynced, c)
}

func (b *boot) Open(path string, mode disk.Mode) (disk.File, error) {
	path = filepath.Clean(path)
	f := &file{boot: b, path: path, mode: mode}
	err := b.read("open", path, func() error {
		switch f.inode = b.names[path]; {
		case f.inode != nil:
			return nil
		case b.dirs[path]:
			return syscall.EISDIR
		case mode&disk.Create == 0 || !b.dirs[filepath.Dir(path)]:
			return syscall.ENOENT
		case b.readOnly:
			return syscall.EROFS
		}
		f.inode = newInode()
		b.changeName(nameChange{dir: filepath.Dir(path), to: path, inode: f.inode})
		return b.count()
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (b *boot) Rename(from, to string) error {
	from, to = filepath.Clean(from), filepath.Clean(to)
	return b.write("rename", from, func() error {
		if b.names[from] == nil || !b.dirs[filepath.Dir(to)] {
			return syscall.ENOENT
		}
		b.changeName(nameChange{dir: filepath.Dir(to), from: from, to: to, inode: b.names[from]})
		return nil
	})
}

func (b *boot) Remove(path string) error {
	path = filepath.Clean(path)
	return b.write("remove", path, func() error {
		if b.names[path] == nil {
			return syscall.ENOENT
		}
		b.changeName(nameChange{dir: filepath.Dir(path), from: path})
		return nil
	})
}

func (b *boot) MkdirAll(dir string) error {
	return b.write("mkdir", dir, func() error {
		var missing []string
		for d := filepath.Clean(dir); !b.dirs[d]; d = filepath.Dir(d) {
			if b.names[d] != nil {
				return syscall.ENOTDIR
			}
			missing = append(missing, d)
		}
		for _, d := range missing {
			b.dirs[d] = true
		}
		return nil
	})
}

// inDir is read for a call that needs dir to exist.
func (b *boot) inDir(op, dir string, call func() error) error {
	return b.read(op, dir, func() error {
		if !b.dirs[filepath.Clean(dir)] {
			return syscall.ENOENT
		}
		return call()
	})
}

func (b *boot) ReadDir(dir string) (names []string, err error) {
	dir = filepath.Clean(dir)
	err = b.inDir("readdir", dir, func() error {
		for _, path := range slices.AppendSeq(slices.Collect(maps.Keys(b.dirs)), maps.Keys(b.names)) {
			if path != dir && filepath.Dir(path) == dir {
				names = append(names, filepath.Base(path))
			}
		}
		return nil
	})
	slices.Sort(names)
	return names, err
}

func (b *boot) SyncDir(dir string) error {
	dir = filepath.Clean(dir)
	return b.inDir("sync", dir, func() error {
		if b.failSyncs {
			return syscall.EIO
		}
		if err := b.count(); err != nil || b.ignoreSyncs {
			return err
		}
		b.unsynced = slices.DeleteFunc(b.unsynced, func(c nameChange) bool {
			if c.dir == dir {
				c.apply(b.durable)
			}
			return c.dir == dir
		})
		return nil
	})
}

func (b *boot) Space(dir string) (space disk.Space, err error) {
	err = b.inDir("statfs", dir, func() error {
		space = disk.Space{Size: b.capacity, Free: b.free()}
		return nil
	})
	return space, err
}

func (b *boot) Lock(path string) (io.Closer, error) {
	path = filepath.Clean(path)
	if _, err := b.Open(path, disk.Create); err != nil {
		return nil, err
	}
	err := b.do("lock", path, func() error {
		if b.locks[path] {
			return disk.ErrLocked
		}
		b.locks[path] = true
		return nil
	})
	if err != nil {
		return nil, err
	}
	return lock{b, path}, nil
}

type lock struct {
	boot *boot
	path string
}

func (l lock) Close() error {
	l.boot.mu.Lock()
	defer l.boot.mu.Unlock()
	delete(l.boot.locks, l.path)
	return nil
}
