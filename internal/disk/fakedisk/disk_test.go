package fakedisk_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

// bench is a disk with one durable file, which starts as two sectors of "a".
type bench struct {
	*fakedisk.Disk
	t    *testing.T
	file disk.File
}

func newBench(t *testing.T, seed uint64) *bench {
	b := &bench{Disk: fakedisk.New(seed), t: t}
	b.want(disk.WriteFile(b.FS(), "/f", sectors("aa")), nil)
	b.file = b.open(0)
	return b
}

func sectors(letters string) (p []byte) {
	for _, c := range []byte(letters) {
		p = append(p, bytes.Repeat([]byte{c}, 512)...)
	}
	return p
}

func (b *bench) want(err, want error) {
	b.t.Helper()
	if !errors.Is(err, want) {
		b.t.Fatalf("got error %v, want %v", err, want)
	}
}

func (b *bench) open(mode disk.Mode) disk.File {
	f, err := b.FS().Open("/f", mode)
	b.want(err, nil)
	return f
}

func (b *bench) write(letters string) error {
	_, err := b.file.WriteAt(sectors(letters), 0)
	return err
}

// letters returns a letter for each sector of the file, "_" for one of zeros.
func (b *bench) letters() (s string) {
	p, err := disk.ReadFile(b.FS(), "/f")
	if err != nil {
		return "gone"
	}
	for sector := range slices.Chunk(p, 512) {
		s += string(max(sector[0], '_'))
	}
	return s
}

func TestWhatAPowerCutLeaves(t *testing.T) {
	for _, c := range []struct {
		name, want string
		act        func(*bench) error
	}{
		{"write", "[aa ab ba bb]", func(b *bench) error { return b.write("bb") }},
		{"two writes", "[aa ba ca]", func(b *bench) error { return errors.Join(b.write("b"), b.write("c")) }},
		{"synced write", "[bb]", func(b *bench) error { return errors.Join(b.write("bb"), b.file.Sync()) }},
		{"synced file", "[bb]", func(b *bench) error { b.file = b.open(disk.Synced); return b.write("bb") }},
		{"growth", "[aa aa_ aab]", func(b *bench) error { return b.write("aab") }},
		{"truncation", "[a a_ aa]", func(b *bench) error { return b.file.Truncate(512) }},
		{"punch", "[__ _a a_ aa]", func(b *bench) error { return b.file.Punch(0, 4096) }},
		{"rename", "[aa gone]", func(b *bench) error { return b.FS().Rename("/f", "/g") }},
		{"synced removal", "[gone]", func(b *bench) error { return errors.Join(b.FS().Remove("/f"), b.FS().SyncDir("/")) }},
		{"ignored sync", "[aa ba]", func(b *bench) error { b.IgnoreSyncs(true); return errors.Join(b.write("b"), b.file.Sync()) }},
		{"kill", "[aa ba]", func(b *bench) error { defer b.Kill(); return b.write("b") }},
	} {
		seen := map[string]bool{}
		for seed := range uint64(200) {
			b := newBench(t, seed)
			b.want(c.act(b), nil)
			b.PowerOff()
			seen[b.letters()] = true
		}
		if got := fmt.Sprint(slices.Sorted(maps.Keys(seen))); got != c.want {
			t.Errorf("%s: a power cut leaves %s, want %s", c.name, got, c.want)
		}
	}
}

func TestEndOfABootEndsItsHandlesAndLocks(t *testing.T) {
	b := newBench(t, 1)
	old := b.FS()
	_, err := old.Lock("/lock")
	b.want(errors.Join(err, b.write("bb")), nil)
	b.Kill()
	b.want(b.write("cc"), fakedisk.ErrOff)
	b.want(old.SyncDir("/"), fakedisk.ErrOff)
	if _, err := b.FS().Lock("/lock"); err != nil || b.letters() != "bb" {
		t.Fatalf("after a kill the file is %s (error: %v)", b.letters(), err)
	}
	b.file = b.open(0)
	b.PowerOffAt(2)
	b.want(b.write("dd"), nil)
	b.want(b.file.Sync(), fakedisk.ErrOff)
}

func TestFailedSyncDropsTheData(t *testing.T) {
	b := newBench(t, 1)
	b.want(b.write("bb"), nil)
	b.Fail(true)
	b.want(b.write("cc"), syscall.EIO)
	b.want(b.file.Sync(), syscall.EIO)
	b.Fail(false)
	if err := b.file.Sync(); err != nil || b.letters() != "aa" {
		t.Fatalf("the file is %s (error: %v)", b.letters(), err)
	}
}

func TestCapacity(t *testing.T) {
	b := newBench(t, 1)
	b.SetCapacity(8192)
	if n, err := b.file.WriteAt(make([]byte, 12288), 0); n != 8192 || !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("wrote %d bytes (error: %v)", n, err)
	}
	b.SetCapacity(0)
	b.want(b.write("bb"), nil)
	b.want(b.file.Allocate(0, 12288), syscall.ENOSPC)
	if err := b.file.Punch(0, 4096); err != nil || b.Allocated() != 4096 {
		t.Fatalf("%d bytes are allocated (error: %v)", b.Allocated(), err)
	}
}

func TestDamage(t *testing.T) {
	b := newBench(t, 1)
	if b.Rot(sectors("ab")) != 0 || b.Rot(sectors("aa")) != 1 || b.letters() != "a`" || !b.Flip("/f", 512) || b.letters() != "aa" {
		t.Fatalf("the file is %s", b.letters())
	}
	_, err := b.open(disk.Direct).ReadAt(make([]byte, 100), 0)
	b.want(err, syscall.EINVAL)
	b.Spoil("/f", 0)
	_, err = disk.ReadFile(b.FS(), "/f")
	b.want(err, syscall.EIO)
	if err := b.write("bb"); b.letters() != "bb" {
		t.Fatalf("a write does not mend a bad sector (error: %v)", err)
	}
}

func TestDelays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, start := newBench(t, 1), time.Now()
		b.SetLatency(time.Second)
		b.want(b.write("b"), nil)
		b.Hang()
		time.AfterFunc(time.Minute, b.Release)
		b.want(b.write("c"), nil)
		b.Hang()
		time.AfterFunc(time.Hour, b.PowerOff)
		b.want(b.write("d"), fakedisk.ErrOff)
		if took := time.Since(start); took != time.Hour+time.Minute+time.Second {
			t.Fatalf("the writes took %v", took)
		}
	})
}
