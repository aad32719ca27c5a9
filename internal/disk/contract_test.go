package disk_test

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

// place is an empty directory of some file system.
type place struct {
	*testing.T
	fs  disk.FS
	dir string
}

// onBoth holds the real file system and the fake to the same contract.
func onBoth(t *testing.T, test func(place)) {
	t.Run("real", func(t *testing.T) { test(place{t, disk.OS{}, t.TempDir()}) })
	t.Run("fake", func(t *testing.T) { test(place{t, fakedisk.New(1).FS(), "/"}) })
}

func (p place) path(name string) string { return filepath.Join(p.dir, name) }

func (p place) want(err, want error) {
	p.Helper()
	if !errors.Is(err, want) {
		p.Fatalf("got error %v, want %v", err, want)
	}
}

func (p place) open(name string, mode disk.Mode) disk.File {
	p.Helper()
	f, err := p.fs.Open(p.path(name), mode)
	p.want(err, nil)
	p.Cleanup(func() { _ = f.Close() })
	return f
}

func (p place) wantContents(name string, want []byte) {
	p.Helper()
	got, err := disk.ReadFile(p.fs, p.path(name))
	if err != nil || !bytes.Equal(got, want) {
		p.Fatalf("%s has %d other bytes than the %d wanted (error: %v)", name, len(got), len(want), err)
	}
}

func second[T any](_ T, err error) error { return err }

func TestMissingThings(t *testing.T) {
	onBoth(t, func(p place) {
		missing, below := p.path("missing"), p.path("missing/file")
		for _, err := range []error{
			second(p.fs.Open(missing, 0)), second(p.fs.Open(below, disk.Create)), second(p.fs.Lock(below)),
			second(p.fs.ReadDir(missing)), second(p.fs.Space(missing)), second(disk.ReadFile(p.fs, missing)),
			p.fs.Remove(missing), p.fs.Rename(missing, p.path("b")), p.fs.SyncDir(missing),
		} {
			p.want(err, fs.ErrNotExist)
		}
	})
}

func TestNames(t *testing.T) {
	onBoth(t, func(p place) {
		p.want(p.fs.MkdirAll(p.path("d/e")), nil)
		p.want(p.fs.MkdirAll(p.path("d")), nil)
		p.want(disk.WriteFile(p.fs, p.path("d/a"), []byte("longer")), nil)
		p.want(disk.WriteFile(p.fs, p.path("d/a"), []byte("one")), nil)
		p.want(disk.WriteFile(p.fs, p.path("d/b"), nil), nil)
		p.wantContents("d/b", nil)
		p.want(p.fs.MkdirAll(p.path("d/b")), syscall.ENOTDIR)

		f := p.open("d/a", 0)
		p.want(p.fs.Rename(p.path("d/a"), p.path("d/b")), nil)
		p.want(second(f.WriteAt([]byte("s"), 3)), nil)
		p.wantContents("d/b", []byte("ones"))
		if names, err := p.fs.ReadDir(p.path("d")); !slices.Equal(names, []string{"b", "e"}) {
			p.Fatalf("the directory has %q (error: %v)", names, err)
		}
		p.want(p.fs.Remove(p.path("d/b")), nil)
		p.want(second(p.fs.Open(p.path("d/b"), 0)), fs.ErrNotExist)
	})
}

func TestContents(t *testing.T) {
	onBoth(t, func(p place) {
		f := p.open("f", disk.Create)
		want := append(make([]byte, 5000), bytes.Repeat([]byte{7}, 15000)...)
		p.want(second(f.WriteAt(want[5000:], 5000)), nil)
		p.want(f.Punch(6000, 7000), nil)
		clear(want[6000:13000])
		p.want(errors.Join(f.Truncate(19000), f.Truncate(19500), f.Allocate(100, 19900), f.Punch(20000, 1<<30), f.Sync()), nil)
		clear(want[19000:])
		p.wantContents("f", want)

		got := make([]byte, 100)
		if n, err := f.ReadAt(got, 19990); n != 10 || !errors.Is(err, io.EOF) {
			p.Fatalf("a read over the end gives %d and %v", n, err)
		}
		p.want(f.ReadCached(got, 19990), disk.ErrWouldBlock)
		// Any file system may decline.
		if err := f.ReadCached(got, 4950); !errors.Is(err, disk.ErrWouldBlock) && !bytes.Equal(got, want[4950:5050]) {
			p.Fatalf("a cached read gives %v and %v", got, err)
		}
		p.want(f.Close(), nil)
		p.want(second(f.ReadAt(got, 0)), fs.ErrClosed)
	})
}

func TestDirectWriteShowsThroughThePageCache(t *testing.T) {
	onBoth(t, func(p place) {
		f := p.open("f", disk.Create|disk.Direct|disk.Synced)
		for fill := range byte(3) {
			block := buffer.Get(4096).Bytes
			copy(block, bytes.Repeat([]byte{fill}, 4096))
			p.want(second(f.WriteAt(block, 0)), nil)
			p.wantContents("f", block)
		}
	})
}

func TestLock(t *testing.T) {
	onBoth(t, func(p place) {
		for range 2 {
			lock, err := p.fs.Lock(p.path("lock"))
			p.want(err, nil)
			p.want(second(p.fs.Lock(p.path("lock"))), disk.ErrLocked)
			p.want(lock.Close(), nil)
		}
	})
}

func TestSpace(t *testing.T) {
	onBoth(t, func(p place) {
		p.want(disk.WriteFile(p.fs, p.path("f"), []byte("x")), nil)
		if s, err := p.fs.Space(p.dir); s.Free <= 0 || s.Free >= s.Size {
			p.Fatalf("the space is %+v (error: %v)", s, err)
		}
	})
}

func TestFilesArePrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	if err := disk.WriteFile(disk.OS{}, path, []byte("secret")); err != nil {
		t.Fatal(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		t.Fatalf("the file is %v (error: %v)", info, err)
	}
}

func TestWriteFileIsAtomicAndDurable(t *testing.T) {
	old, next := bytes.Repeat([]byte("old"), 3000), bytes.Repeat([]byte("next"), 3000)
	for seed := range 200 {
		d := fakedisk.New(uint64(seed))
		p := place{t, d.FS(), "/"}
		p.want(disk.WriteFile(p.fs, "/f", old), nil)
		d.PowerOffAt(1 + seed%8)
		err := disk.WriteFile(p.fs, "/f", next)
		d.PowerOff()
		p.fs = d.FS()
		if got, _ := disk.ReadFile(p.fs, "/f"); err == nil || !bytes.Equal(got, old) {
			p.wantContents("f", next)
		}
	}
}
