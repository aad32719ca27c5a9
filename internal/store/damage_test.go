package store

import (
	"bytes"
	"errors"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	dataPath  = "/disk/data.0"
	mapsPath  = "/disk/maps"
	indexPath = "/disk/index"
)

func (r *rig) overwrite(path string, off int64, p []byte) {
	r.t.Helper()
	f, err := r.disk.FS().Open(path, disk.Synced)
	must(r.t, err)
	_, err = f.WriteAt(p, off)
	must(r.t, err)
}

func (r *rig) peek(path string, off int64, n int) []byte {
	r.t.Helper()
	f, err := r.disk.FS().Open(path, 0)
	must(r.t, err)
	p := make([]byte, n)
	_, err = f.ReadAt(p, off)
	must(r.t, err)
	return p
}

func (r *rig) flip(path string, off int64) {
	r.t.Helper()
	if !r.disk.Flip(path, off) {
		r.t.Fatalf("%s has no byte %d", path, off)
	}
}

func (r *rig) home(object, block int) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return homeOf(r.cache.entries[layerKey{keyOf(object), 1}].cells[block/blocksPerCell], block)
}

func (r *rig) slotAt(object int) int64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return int64(r.table.layer(layerKey{keyOf(object), 1}).slot) * slotSize
}

// wantDamage checks that exactly these blocks of object 0 fail, and that the
// others hold what the model says.
func (r *rig) wantDamage(damaged Blocks) {
	r.t.Helper()
	key := keyOf(0)
	lost := Change{Key: key, Version: r.want[key].version, Layer: 1}
	for block, count := range damaged.Runs() {
		lost.Extents = append(lost.Extents, Extent{Block: block, Count: count, Kind: Lost})
	}
	must(r.t, r.want.with(lost)[key].compareRead(r.Store, Read{Key: key}, ids.BlocksPerObject))
	if _, bad, err := r.Verify(key, 1); err != nil || bad != damaged {
		r.t.Fatalf("Verify finds %x and %v, want %x", bad, err, damaged)
	}
}

func allBlocksBut(but ...int) (set Blocks) {
	for block := range ids.BlocksPerObject {
		set.Set(block)
	}
	for _, block := range but {
		set.Clear(block)
	}
	return set
}

func TestDamagedBlockFailsAloneUntilItIsRepaired(t *testing.T) {
	faults := map[string]func(*rig){
		"rot":        func(r *rig) { r.flip(dataPath, r.home(0, 5)+77) },
		"bad sector": func(r *rig) { r.disk.Spoil(dataPath, r.home(0, 5)) },
		"block of the same object": func(r *rig) {
			r.overwrite(dataPath, r.home(0, 5), r.peek(dataPath, r.home(0, 6), ids.BlockSize))
		},
		"block of another object": func(r *rig) {
			r.overwrite(dataPath, r.home(0, 5), r.peek(dataPath, r.home(1, 5), ids.BlockSize))
		},
		"lost write": func(r *rig) {
			old := r.peek(dataPath, r.home(0, 5), ids.BlockSize)
			r.write(0, r.data(5, 1))
			must(r.t, r.Checkpoint())
			r.overwrite(dataPath, r.home(0, 5), old)
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			story(t, Config{}, func(t *testing.T, r *rig) {
				r.write(0, r.data(0, 32))
				r.write(1, r.data(0, 32))
				fault(r)
				r.wantDamage(blocksOf(5))
				must(t, r.Err())
				r.write(0, r.data(5, 1))
				r.restart()
				r.check()
			})
		})
	}
}

func TestDamagedMapIsAllLostUntilItIsRepaired(t *testing.T) {
	faults := map[string]func(r *rig, at, other int64, older []byte){
		"rot":         func(r *rig, at, _ int64, _ []byte) { r.flip(mapsPath, at+100) },
		"bad sector":  func(r *rig, at, _ int64, _ []byte) { r.disk.Spoil(mapsPath, at) },
		"lost write":  func(r *rig, at, _ int64, older []byte) { r.overwrite(mapsPath, at, older) },
		"misdirected": func(r *rig, at, other int64, _ []byte) { r.overwrite(mapsPath, at, r.peek(mapsPath, other, 4*kib)) },
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			story(t, Config{}, func(t *testing.T, r *rig) {
				r.write(0, r.data(0, 32))
				r.write(1, r.data(0, 32))
				must(t, r.Checkpoint())
				older := r.peek(mapsPath, r.slotAt(0), 4*kib)
				r.write(0, r.data(0, 16))
				r.restart()
				healthy := r.Stat(keyOf(0)).Layers[0]
				fault(r, r.slotAt(0), r.slotAt(1), older)

				r.wantDamage(allBlocksBut())
				if sums, err := r.Sums(keyOf(0), 1); err != nil || sums[999].Kind() != Lost || r.Stat(keyOf(0)).Layers[0] == healthy {
					t.Fatalf("Sums and Stat hide the damage (error: %v)", err)
				}
				r.write(0, r.data(3, 1))
				r.powerCycle()
				r.wantDamage(allBlocksBut(3))
				r.write(0, r.data(0, 32), Extent{Block: 32, Count: 992})
				r.restart()
				r.check()
			})
		})
	}
}

func TestReplayGoesOnOverADamagedMap(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 32))
		must(t, r.Checkpoint())
		at := r.slotAt(0)
		r.write(0, r.data(7, 1))
		r.powerOff()
		r.flip(mapsPath, at+100)
		must(t, r.open())
		r.wantDamage(allBlocksBut(7))
	})
}

// The change is made over a map that cannot be read, and replayed over one that
// can. Both must agree on when the change's cell is free.
func TestMapThatComesBackInReplaySharesNoCell(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 16))
		r.restart()
		at := r.slotAt(0) + 100
		r.flip(mapsPath, at)
		r.write(0, r.data(3, 1))
		r.write(0, Extent{Block: 3, Count: 1})
		r.write(1, r.data(0, 16))
		r.powerOff()
		r.flip(mapsPath, at)
		must(t, r.open())
		r.remove(keyOf(0))
		r.write(2, r.data(0, 16))
		r.checkSpace()
		r.check()
	})
}

func TestVerifySavesAgainAMapThatOnlyMemoryHas(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 20))
		must(t, r.Checkpoint())
		r.flip(mapsPath, r.slotAt(0)+100)
		if checked, bad, err := r.Verify(keyOf(0), 1); checked != 20*ids.BlockSize || !bad.Empty() || err != nil {
			t.Fatalf("Verify gives %d, %x, %v", checked, bad, err)
		}
		r.restart()
		r.check()
	})
}

func TestRottenDataInTheJournalCostsOneBlock(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		first := r.data(0, 3)
		r.write(0, first)
		r.write(0, r.data(9, 1))
		if n := r.disk.Rot(blockOf(first.Data, 1)); n != 1 {
			t.Fatalf("found %d copies of the block", n)
		}
		r.wantDamage(blocksOf(1))
		r.powerCycle()
		r.wantDamage(blocksOf(1))
		r.restart()
		r.wantDamage(blocksOf(1))
	})
}

func TestBadSectorInTheJournalCostsNoMoreThanItsBlock(t *testing.T) {
	journalPath := Config{Dir: "/disk"}.journalPath(testLabel.Disk)
	story(t, Config{}, func(t *testing.T, r *rig) {
		at := ringAt + r.ring.head
		r.write(0, r.data(0, 3))
		r.disk.Spoil(journalPath, at+2*ids.BlockSize) // The second block of the last batch.
		r.disk.Spoil(journalPath, at+2*mib)           // Nothing is there.
		r.powerCycle()
		r.wantDamage(blocksOf(1))
		r.restart()
		r.wantDamage(blocksOf(1))

		// Unreadable records may have been acknowledged.
		at = ringAt + r.ring.head
		r.write(0, r.data(5, 1))
		r.disk.Spoil(journalPath, at)
		r.powerOff()
		wantError(t, r.open(), syscall.EIO)
	})
}

func TestRotIsNotTakenForATornTail(t *testing.T) {
	journalPath := Config{Dir: "/disk"}.journalPath(testLabel.Disk)
	faults := map[string]func(r *rig, batchAt int64){
		"records of a batch":  func(r *rig, at int64) { r.flip(journalPath, at+30) },
		"length of a batch":   func(r *rig, at int64) { r.flip(journalPath, at+10) },
		"journal's header":    func(r *rig, _ int64) { r.flip(journalPath, 30) },
		"index's first frame": func(r *rig, _ int64) { r.flip(indexPath, 14) },
		"index's last frame":  func(r *rig, _ int64) { r.flip(indexPath, r.index.size-1) },
		"label":               func(r *rig, _ int64) { r.flip("/disk/label", 20) },
		"no label":            func(r *rig, _ int64) { must(r.t, r.disk.FS().Remove("/disk/label")) },
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			story(t, Config{Size: 1 * mib}, func(t *testing.T, r *rig) {
				r.write(0, r.data(0, 1024))
				must(t, r.Checkpoint())
				r.write(1, r.data(0, 1))
				r.chores.lock() // Keeps the largest batch in the journal.
				at := ringAt + r.ring.head
				r.write(0, r.data(0, 1024))
				r.write(1, r.data(1, 1))
				r.disk.PowerOff()
				r.chores.unlock()
				r.stop()
				fault(r, at)
				wantError(t, r.open(), ErrCorrupt)
			})
		})
	}
}

func TestOldCopyOfTheJournalIsRefused(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		path := r.config.journalPath(testLabel.Disk)
		old := r.peek(path, 0, MinJournalSize)
		for range 2 {
			r.write(0, r.data(0, 1))
			must(t, r.Checkpoint())
		}
		r.powerOff()
		r.overwrite(path, 0, old)
		wantError(t, r.open(), ErrCorrupt)
	})
}

func TestCompactionDoesNotCopyARottenIndex(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 1))
		must(t, r.Checkpoint())
		r.flip(indexPath, r.index.size-1)
		wantError(t, r.compact(), ErrCorrupt)
	})
}

func TestFailedSyncFailsTheDiskForGood(t *testing.T) {
	var source rig
	for name, failing := range map[string]step{
		"small write": applying(0, 1, source.data(0, 1)),
		"large write": applying(0, 1, source.data(0, 16)),
		"checkpoint":  checkpointing,
		"ping":        func(r *rig) (model, error) { return nil, r.Ping() },
	} {
		t.Run(name, func(t *testing.T) {
			story(t, Config{}, func(t *testing.T, r *rig) {
				r.write(0, r.data(0, 20))
				r.disk.FailSyncs(true)
				_, err := failing(r)
				wantError(t, err, syscall.EIO)
				r.disk.FailSyncs(false)

				writes := r.disk.Writes()
				_, readErr := r.Read(Read{Key: keyOf(0), Into: bytes.Clone(zeroBlock[:])})
				for _, err := range []error{r.Err(), readErr, r.try(r.change(0, 1)), r.Remove(keyOf(0)), r.Ping(), r.Checkpoint()} {
					wantError(t, err, syscall.EIO)
				}
				if err := r.Close(); r.disk.Writes() != writes || errors.Is(err, syscall.EIO) {
					t.Fatalf("a failed disk was written to (error: %v)", err)
				}
				r.powerCycle()
				r.check()
			})
		})
	}
}
