package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
)

// Each write of the crowd covers parts of two spans and the whole of one, with
// bytes that follow from its version. A mix of two writes therefore shows.
const crowdBlock, crowdCount = 12, 24

type crowd struct {
	*Store
	acked []atomic.Uint64 // By object.
}

func (c *crowd) write(object int) error {
	seq := c.acked[object].Load() + 1
	extents := []Extent{{crowdBlock, crowdCount, Data, pattern(seq, crowdCount)}}
	_, err := c.Apply(Change{Key: keyOf(object), Version: ids.Version{Seq: seq}, Layer: 1, Extents: extents})
	if err == nil {
		c.acked[object].Store(seq)
	}
	return err
}

func (c *crowd) read(object int, noWait bool) error {
	buf := scratch(crowdCount)
	defer buf.Release()
	acked := c.acked[object].Load()
	got, err := c.Read(Read{Key: keyOf(object), Block: crowdBlock, Into: buf.Bytes, NoWait: noWait})
	switch seq := got.Version.Seq; {
	case noWait && errors.Is(err, ErrWouldBlock):
		return nil
	case err != nil:
		return err
	case seq < acked:
		return fmt.Errorf("read version %d after %d was acknowledged", seq, acked)
	case seq > 0 && !bytes.Equal(buf.Bytes, pattern(seq, crowdCount)):
		return fmt.Errorf("read version %d with other bytes", seq)
	}
	return nil
}

func (c *crowd) verify(object int) error {
	_, bad, err := c.Verify(keyOf(object), 1)
	if !bad.Empty() {
		return &DamageError{bad}
	}
	return err
}

// run gives each object a writer and two readers, until the first error.
func (c *crowd) run(rounds int) error {
	errs := make([]error, 3*len(c.acked))
	var wg sync.WaitGroup
	for i := range errs {
		object := i / 3
		work := []func() error{
			func() error { return c.write(object) },
			func() error { return errors.Join(c.read(object, true), c.read(object, false)) },
			func() error { return c.verify(rand.IntN(len(c.acked))) },
		}[i%3]
		wg.Go(func() {
			for round := 0; round < rounds && errs[i] == nil; round++ {
				errs[i] = work()
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

func TestReadersAndWritersOnARealDisk(t *testing.T) {
	s := openReal(t, Config{FS: disk.OS{}, JournalSize: MinJournalSize, CacheSize: 1})
	c := crowd{s, make([]atomic.Uint64, 12)}
	must(t, c.run(60))
}

func TestReadersAndWritersUnderPowerCuts(t *testing.T) {
	story(t, Config{CacheSize: 1}, func(t *testing.T, r *rig) {
		r.disk.SetLatency(time.Millisecond)
		c := crowd{r.Store, make([]atomic.Uint64, 12)}
		for round := range 8 {
			r.disk.PowerOffAt(300 + 37*round)
			if err := c.run(1000); r.Err() == nil {
				t.Fatalf("failed with the power on: %v", err)
			}
			r.powerCycle()
			c.Store = r.Store
			for object := range c.acked {
				must(t, c.read(object, false))
				c.acked[object].Store(r.Stat(keyOf(object)).Version.Seq)
			}
		}
		must(t, c.run(40))
	})
}

// The reader needs many calls to the device, and meanwhile the writer replaces
// and reuses the cells that it is reading.
func TestSlowReadIsNotStarvedByAWriter(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		for block := 0; block < 200; block += 2 {
			r.write(0, r.data(block, 1))
		}
		r.disk.SetLatency(time.Millisecond)
		var done atomic.Bool
		var reader sync.WaitGroup
		r.write(0, r.data(256, 16))
		reader.Go(func() {
			defer done.Store(true)
			if _, err := r.Read(Read{Key: keyOf(0), Into: make([]byte, ids.ObjectSize)}); err != nil {
				t.Error(err)
			}
		})
		for i := 0; !done.Load(); i++ {
			if i == 300 {
				t.Error("the read never ends")
				break
			}
			r.write(0, r.data(256, 16))
		}
		reader.Wait()
	})
}

// A cell is freed while one of its blocks is on its way home. If the next large
// write were given that cell, the block could land in the middle of it.
func TestBlockGoingHomeDoesNotLandInAReusedCell(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		for object := range 20 {
			r.write(object, r.data(0, 1))
		}
		r.disk.SetLatency(time.Millisecond)
		var keeper sync.WaitGroup
		keeper.Go(func() { _ = r.Checkpoint() })
		synctest.Wait()
		r.remove(keyOf(19))
		r.write(20, r.data(0, 16))
		keeper.Wait()
		must(t, r.want[keyOf(20)].compareRead(r.Store, Read{Key: keyOf(20)}, 16))
	})
}

func TestConcurrentWritesShareCommits(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.disk.SetLatency(time.Millisecond)
		before := r.disk.Writes()
		var writers sync.WaitGroup
		for object := range 16 {
			c := r.change(object, 1, r.data(0, 1))
			writers.Go(func() { _, _ = r.Apply(c) })
		}
		writers.Wait()
		if writes := r.disk.Writes() - before; writes > 2 || r.VolumeBytes(1) != 8*ids.BlockSize {
			t.Fatalf("16 changes took %d writes", writes)
		}
	})
}

func TestHungDiskShowsNothingEarlyAndBlocksNoQuery(t *testing.T) {
	story(t, Config{}, func(t *testing.T, r *rig) {
		r.write(0, r.data(0, 16))
		before, c := r.Stat(keyOf(0)), r.change(0, 1, r.data(0, 1))
		r.disk.Hang()
		var calls sync.WaitGroup
		var pinged atomic.Bool
		calls.Go(func() { _ = r.try(c) })
		calls.Go(func() { pinged.Store(r.Ping() == nil) })
		time.Sleep(time.Minute)
		_, err := r.Read(Read{Key: keyOf(0), Into: make([]byte, ids.BlockSize), NoWait: true})
		if !errors.Is(err, ErrWouldBlock) || r.Stat(keyOf(0)).Version != before.Version || r.Usage().Full || pinged.Load() {
			t.Errorf("on a hung disk: read %v, version %v, ping %v", err, r.Stat(keyOf(0)).Version, pinged.Load())
		}
		r.disk.Release()
		calls.Wait()
		r.check()
	})
}
