package store

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

func (r *rig) wantFull(want bool) {
	r.t.Helper()
	if u := r.Usage(); u.Full != want {
		r.t.Fatalf("usage is %+v", u)
	}
}

// leave lets another program take all of the file system but so many bytes.
func (r *rig) leave(bytes int64) { r.disk.SetCapacity(r.disk.Allocated() + bytes) }

func TestFullBySizeIsAdviceAndPasses(t *testing.T) {
	story(t, Config{Size: 20 * mib}, func(t *testing.T, r *rig) {
		for object := range 4 {
			r.wantFull(false)
			r.write(object, r.data(0, 1024))
		}
		r.wantFull(true)
		r.write(4, r.data(0, 64)) // It was already on its way.
		must(t, r.Checkpoint())

		before := r.disk.Allocated()
		r.write(0, r.data(0, 512))
		if grown := r.disk.Allocated() - before; grown != 0 {
			t.Fatalf("an overwrite took %d bytes", grown)
		}
		r.remove(keyOf(1))
		r.wantFull(false)
		r.check()
	})
}

func TestFullFollowsTheFileSystem(t *testing.T) {
	story(t, Config{Size: 100 * mib}, func(_ *testing.T, r *rig) {
		r.leave(6 * mib)
		time.Sleep(2 * tick)
		r.wantFull(false)
		r.write(0, r.data(0, 1024))
		r.wantFull(true)
		r.leave(50 * mib)
		time.Sleep(2 * tick)
		r.wantFull(false)
	})
}

// fill writes new objects until the store refuses, and returns how many fitted.
func (r *rig) fill(blocks int) int {
	r.t.Helper()
	for n := range 1000 {
		if err := r.try(r.change(100+n, 1, r.data(0, blocks))); err != nil {
			wantError(r.t, err, ErrNoSpace)
			must(r.t, r.Err())
			return n
		}
	}
	r.t.Fatalf("the store never ran out of space")
	return 0
}

func TestAnotherProgramFillsTheFileSystem(t *testing.T) {
	for name, blocks := range map[string]int{"small writes": 15, "large writes": 256} {
		t.Run(name, func(t *testing.T) {
			story(t, Config{Size: 100 * mib}, func(t *testing.T, r *rig) {
				r.write(0, r.data(0, 1024))
				r.write(1, r.data(0, 1024))
				r.leave(0)
				if n := r.fill(blocks); n*blocks*ids.BlockSize < MinJournalSize/2 {
					t.Fatalf("only %d writes came out of the ballast", n)
				}
				r.wantFull(true)
				for range 4 {
					r.write(0, r.data(0, 1024)) // Overwrites need no space.
				}
				r.powerCycle()
				r.check()

				r.write(0, Extent{Count: 1024})
				r.remove(keyOf(1))
				time.Sleep(2 * tick)
				r.write(2, r.data(0, 1024))
				r.leave(50 * mib)
				time.Sleep(2 * tick)
				r.wantFull(false)

				// The ballast is back.
				r.leave(0)
				r.write(3, r.data(0, 256))
				r.check()
			})
		})
	}
}

// The other program takes the ballast's space too, so that what the journal
// holds has nowhere to go.
func TestRemoveFreesAStoreThatCannotCheckpoint(t *testing.T) {
	story(t, Config{Size: 100 * mib}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 1024))
		r.write(1, r.data(0, 1024))
		r.write(2, r.data(0, 15))
		r.leave(-MinJournalSize)
		wantError(t, r.Checkpoint(), ErrNoSpace)
		var err error
		for err == nil {
			err = r.try(r.change(0, 1, r.data(0, 15)))
		}
		wantError(t, err, ErrNoSpace)
		must(t, r.Ping())
		r.restart()
		r.check()

		for block := range 100 {
			r.write(0, Extent{Block: block, Count: 1})
		}
		r.remove(keyOf(1))
		r.write(0, r.data(112, 900))
		must(t, r.Checkpoint())
		r.powerCycle()
		r.check()
	})
}

func TestFreedSpaceGoesBackUnaided(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		empty := r.disk.Allocated()
		r.write(0, r.data(0, 1024))
		r.write(1, r.data(0, 1024))
		r.write(0, Extent{Block: 1, Count: 1022})
		r.remove(keyOf(1))
		// A disk that is never quiet must get round to it too.
		for range 60 {
			r.write(2)
			time.Sleep(time.Second)
		}
		if used := r.disk.Allocated() - empty; used > 20*kib {
			t.Fatalf("two blocks take %d bytes", used)
		}
	})
}

func TestIdleStoreWritesNothing(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 20))
		time.Sleep(3 * tick)
		writes := r.disk.Writes()
		time.Sleep(time.Hour)
		if n := r.disk.Writes() - writes; n != 0 {
			t.Fatalf("an idle hour took %d writes", n)
		}
	})
}

func openReal(t testing.TB, c Config) *Store {
	t.Helper()
	c.Dir = t.TempDir()
	must(t, Format(c, testLabel))
	s, err := Open(c)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

// allocated returns the space that a store's data and maps take.
func allocated(t *testing.T, s *Store) (bytes int64) {
	t.Helper()
	must(t, s.Checkpoint())
	for _, name := range []string{segmentName(0), mapsName} {
		info, err := os.Stat(filepath.Join(s.config.Dir, name))
		must(t, err)
		bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
	}
	return bytes
}

func TestSpaceOnARealFileSystem(t *testing.T) {
	s := openReal(t, Config{FS: disk.OS{}, JournalSize: MinJournalSize})
	r := &rig{Store: s, t: t, want: model{}}
	for i := range 512 {
		r.write(i%256, r.data(int(ids.Mix(uint64(i))%1024), 1))
	}
	if got := allocated(t, s); got > 4*mib {
		t.Errorf("2 MiB of scattered writes take %d bytes", got)
	}
	r.write(0, r.data(0, 1024))
	r.write(1, r.data(0, 1024))
	for span := range cellsPerObject {
		r.write(0, Extent{Block: span*blocksPerCell + 1, Count: 15, Kind: Zero})
	}
	for object := 1; object < 256; object++ {
		r.remove(keyOf(object))
	}
	if got := allocated(t, s); got > 384*kib {
		t.Errorf("256 KiB that survive a trim take %d bytes", got)
	}
	r.restartReal()
}

// restartReal checks the contents of a real store after Close and Open.
func (r *rig) restartReal() {
	r.t.Helper()
	must(r.t, r.Close())
	s, err := Open(r.Store.config)
	must(r.t, err)
	must(r.t, errors.Join(r.want.compare(s), s.Close()))
}

func TestCellsBeyondTheFirstDataFile(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.mu.Lock()
		r.cells.end = cellsPerSegment - 2
		r.mu.Unlock()
		r.write(0, r.data(0, 70))
		must(t, r.Checkpoint())
		r.check()
		r.powerCycle()
		r.check()
		r.peek("/disk/data.1", cellSize, 1)
		r.disk.PowerOff() // Close would punch the 8 TiB that were skipped.
	})
}

func TestFragmentedFileDoesNotGrowWithoutBound(t *testing.T) {
	var p pool
	p.reset(&bitset{})
	for range 1000 {
		p.takeHole()
	}
	for cell := uint32(1); cell <= 1000; cell++ {
		if cell%4 != 0 {
			p.holes.set(cell)
		}
	}
	if r := p.take(16); r.first > 1000 || r.count < 2 {
		t.Fatalf("took %+v from a file that is three quarters free", r)
	}
}
