package store

import (
	"errors"
	"testing"
	"testing/synctest"

	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
)

// A step returns what the store holds if the step takes effect.
type step func(*rig) (ifApplied model, err error)

func applying(object int, layer ids.Layer, extents ...Extent) step {
	return applyingWith(KeepUndo, object, layer, extents...)
}

func applyingWith(undo Undo, object int, layer ids.Layer, extents ...Extent) step {
	return func(r *rig) (model, error) {
		c := r.change(object, layer, extents...)
		c.Undo = undo
		return r.want.with(c), r.try(c)
	}
}

func removing(key Key) step {
	return func(r *rig) (model, error) {
		err := r.Remove(key)
		if err == nil {
			r.want = r.want.without(key)
		}
		return r.want.without(key), err
	}
}

func checkpointing(r *rig) (model, error) { return nil, r.Checkpoint() }
func compacting(r *rig) (model, error)    { return nil, r.compact() }

func restarting(r *rig) (model, error) {
	if err := r.Close(); err != nil {
		return nil, err
	}
	return nil, r.open()
}

// everyPath takes each way to the disk, and then changes what that wrote.
func everyPath() []step {
	var r rig
	return []step{
		applying(0, 1, r.data(3, 2)),
		applying(0, 1, r.data(14, 36)),
		applying(0, 2, r.data(20, 1), Extent{Block: 30, Count: 5, Kind: Zero}),
		checkpointing,
		applying(0, 1, r.data(4, 1), r.data(17, 3)),
		applying(0, 1, r.data(16, 16)),
		applying(1, 1, r.data(0, 32)), // Reuses the cell just freed.
		applying(0, 1, Extent{Block: 33, Count: 4}),
		checkpointing,
		compacting,
		applying(0, 2, Extent{Count: 1024}),
		removing(keyOf(1)),
		applying(1, 1, r.data(16, 17)),
		restarting,
		applying(0, 1, r.data(33, 1)),
		applyingWith(SaveUndo, 0, 1, r.data(15, 34)),
		checkpointing,
		applyingWith(SaveUndo, 0, 1, Extent{Block: 14, Count: 20}),
		applyingWith(DropUndo, 0, 1),
		applying(1, 1),
		checkpointing,
	}
}

// crashAt cuts the power at the nth write or sync of the steps. It reports
// whether they have that many.
func (r *rig) crashAt(n int, steps []step) (ifApplied model, crashed bool) {
	r.disk.PowerOffAt(n)
	defer r.disk.PowerOffAt(0)
	for _, step := range steps {
		if ifApplied, err := step(r); err != nil {
			r.stop()
			return ifApplied, true
		}
	}
	return nil, false
}

func TestPowerCutAtEveryWriteAndSync(t *testing.T) {
	steps := everyPath()
	synctest.Test(t, func(t *testing.T) {
		n := 1
		for crashed := true; crashed; n++ {
			for seed := range uint64(4) {
				r := newRig(t, uint64(n)*4+seed, Config{})
				var ifApplied model
				if ifApplied, crashed = r.crashAt(n, steps); crashed {
					must(t, r.open())
				}
				r.settle(ifApplied)
				// The answer must not change, and nothing may have leaked.
				r.powerCycle()
				r.checkSpace()
				r.check()
				r.stop()
			}
		}
		t.Logf("cut the power at %d places", n-2)
	})
}

func TestPowerCutAtEveryWriteAndSyncOfRecovery(t *testing.T) {
	steps := everyPath()[:8]
	recovery := []step{func(r *rig) (model, error) { return nil, r.open() }, checkpointing, compacting, checkpointing}
	synctest.Test(t, func(t *testing.T) {
		for n, crashed := 1, true; crashed; n++ {
			for seed := range uint64(2) {
				r := newRig(t, uint64(n)*2+seed, Config{})
				r.crashAt(0, steps)
				r.disk.Kill()
				r.stop()
				if _, crashed = r.crashAt(n, recovery); crashed {
					must(t, r.open())
				}
				r.check()
				r.stop()
			}
		}
	})
}

func TestPowerCutWhileTheJournalWraps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for seed := range uint64(12) {
			r := newRig(t, seed, Config{})
			r.write(0, r.data(0, 1))
			for r.ring.head < r.ring.size-40*kib {
				r.write(0, r.data(1, 8))
			}
			must(t, r.Checkpoint())
			ifApplied, crashed := r.crashAt(1+int(seed%3), []step{applying(0, 1, r.data(1, 15))})
			if crashed != (seed%3 < 2) {
				t.Fatal("the batch did not take two writes")
			}
			r.powerCycle()
			r.settle(ifApplied)
			r.stop()
		}
	})
}

// A torn batch and a second torn one in its place may hold all the sectors of
// the first between them.
func TestTornBatchIsNotCompletedLater(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		extent := r.data(0, 1)
		_, err := r.Apply(r.change(0, 1, extent))
		must(t, err)
		path, dataAt := r.config.journalPath(testLabel.Disk), int64(ringAt+ids.BlockSize)
		r.powerOff()
		r.overwrite(path, dataAt, zeroBlock[:])
		must(t, r.open())
		r.check()

		r.powerOff()
		r.overwrite(path, dataAt, extent.Data)
		must(t, r.open())
		r.check()
	})
}

func TestTornFrameOfTheIndexIsErased(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.powerOff()
		r.overwrite(indexPath, r.index.size, []byte("the start of a frame"))
		must(t, r.open())
		if size, err := r.index.file.Size(); size != r.index.size {
			t.Fatalf("the index has %d bytes, want %d (error: %v)", size, r.index.size, err)
		}
	})
}

// After kill -9 a batch that was being written may be visible but not durable.
func TestReplayedBatchSurvivesAPowerCut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for seed := range uint64(8) {
			r := newRig(t, seed, Config{})
			r.disk.IgnoreSyncs(true)
			r.write(0, r.data(0, 2))
			r.disk.Kill()
			r.stop()
			r.disk.IgnoreSyncs(false)
			must(t, r.open())
			r.powerCycle()
			r.check()
			r.stop()
		}
	})
}

// After kill -9 the last frame of the index may be only in the page cache.
func TestOpenSyncsWhatItReliesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for seed := range uint64(16) {
			r := newRig(t, seed, Config{})
			r.write(0, r.data(0, 20))
			r.disk.IgnoreSyncs(true)
			must(t, r.Checkpoint())
			if seed%2 == 0 {
				must(t, r.compact())
			}
			r.disk.Kill()
			r.stop()
			r.disk.IgnoreSyncs(false)
			must(t, r.open())
			r.powerCycle()
			r.check()
			r.stop()
		}
	})
}

func TestIgnoredSyncsLoseWrites(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.disk.IgnoreSyncs(true)
		for i := range 20 {
			r.write(0, r.data(i, 1))
		}
		r.powerOff()
		if r.open() == nil && r.want.compare(r.Store) == nil {
			t.Fatal("these tests cannot see a dropped sync")
		}
	})
}

func TestInterruptedFormatCanBeRepeated(t *testing.T) {
	for n, done := 1, false; !done; n++ {
		d := fakedisk.New(uint64(n))
		c := Config{FS: d.FS(), Dir: "/disk", JournalDir: "/journals", JournalSize: MinJournalSize}
		d.PowerOffAt(n)
		done = Format(c, testLabel) == nil
		d.PowerOff()
		c.FS = d.FS()
		if _, err := ReadLabel(c.FS, c.Dir); errors.Is(err, ErrNotFormatted) && !done {
			must(t, Format(c, testLabel))
		}
		s, err := Open(c)
		must(t, err)
		must(t, s.Close())
	}
}
