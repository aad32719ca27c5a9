package sim_test

import (
	"errors"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// fillUp writes from an offset on until it gets ENOSPC, and returns where that was.
func (c scene) fillUp(v *sim.Volume, off int64) int64 {
	c.Helper()
	for ; ; off += 256 * sim.KiB {
		err := v.TryWrite(c.Within(time.Minute), off, sim.Pattern(uint64(off), 256*sim.KiB))
		if errors.Is(err, nbd.ErrNoSpace) {
			return off
		}
		c.OK(err)
	}
}

// awaitRoom repeats a write until it fits, as an operator who resumes a guest does.
func (c scene) awaitRoom(v *sim.Volume, off int64) {
	c.Helper()
	c.Await("room to write", func() bool { return v.TryWrite(c.Within(time.Minute), off, sim.Pattern(5, 256*sim.KiB)) == nil })
}

func TestF9FullDisksRefuseNewDataAndTakeTheRest(t *testing.T) {
	play(t, 3, func(c scene) {
		v, spare := c.Create("a", 64*sim.MiB), c.Create("spare", 4*sim.MiB)
		spare.Write(0, sim.Pattern(1, 2*sim.MiB))
		spare.Close()
		end := c.fillUp(v, 0)
		c.says(api.Degraded, "is full", "Delete or trim")
		c.onlyDown()
		v.Write(100, sim.Pattern(2, 200*sim.KiB))
		v.Read(0, sim.MiB)

		v.Trim(sim.MiB, sim.MiB)
		c.awaitRoom(v, end)
		end = c.fillUp(v, end)
		c.OK(c.Admin().DeleteVolume(c.Patiently(), api.VolumeName{Name: "spare"}))
		c.awaitRoom(v, end)
		c.healed(v)
	}, sim.DiskSize(12*sim.MiB))
}

func TestF9RebuildWaitsForSpaceAndThenGoesOn(t *testing.T) {
	play(t, 4, func(c scene) {
		c.rebuildAfter(time.Second)
		v := c.Create("a", 256*sim.MiB)
		c.fill(v, 1, 40, 256*sim.KiB) // Three disks have room for 9 MiB each.
		c.PowerOff("n4")
		c.says(api.Degraded, "to leave its last space to guests", "copies are missing")
		time.Sleep(10 * time.Second)
		c.fill(v, 2, 40, 8192)
		c.readBack(v, 40, 256*sim.KiB)
		v.Trim(80*sim.MiB, 80*sim.MiB)
		c.awaitRebuilt()
		c.awaitRoom(v, 200*sim.MiB)
		c.CheckEveryCopy(v)
		if v.Stall > longestStall {
			c.Errorf("the guest waited for %v", v.Stall)
		}
	}, sim.DiskSize(12*sim.MiB))
}

// hog has another program take all of some nodes' file systems, and if it is
// greedy, whatever is freed there too. The returned function deletes its files.
func (c scene) hog(greedy bool, names ...string) (relent func()) {
	limit := func(bytes func(allocated int64) int64) {
		for _, name := range names {
			d := c.Node(name).Disks[0]
			d.SetCapacity(bytes(d.Allocated()))
		}
	}
	limit(func(allocated int64) int64 {
		if greedy {
			return 0
		}
		return allocated
	})
	return func() { limit(func(int64) int64 { return sim.GiB }) }
}

func TestF9AnotherProgramFillsEveryFileSystem(t *testing.T) {
	for name, greedy := range map[string]bool{"once": false, "and takes what is freed": true} {
		t.Run(name, func(t *testing.T) {
			play(t, 3, func(c scene) {
				v, spare := c.filled("a", 16), c.filled("spare", 1)
				spare.Close()
				c.checkpointed()
				relent := c.hog(greedy, "n1", "n2", "n3")
				end := c.fillUp(v, sim.MiB)
				c.says(api.Degraded, "is full", "free space on its file system")
				v.Trim(0, 32*sim.KiB)
				v.Trim(4*sim.MiB, 4*sim.MiB)
				v.Write(8*sim.MiB, sim.Pattern(2, ids.BlockSize))
				c.OK(c.Admin().DeleteVolume(c.Patiently(), api.VolumeName{Name: "spare"}))
				c.readBack(v, 16, 64*sim.KiB)
				relent()
				c.awaitRoom(v, end)
				c.healed(v)
			})
		})
	}
}

func TestF9AnotherProgramFillsOneFileSystem(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 16)
		c.checkpointed()
		relent := c.hog(true, "n2")
		end := c.fillUp(v, sim.MiB)
		v.Trim(0, 4*sim.MiB)
		c.says(api.Degraded, "disk n2:/disk1 is full")
		relent()
		c.awaitRoom(v, end)
		c.healed(v)
	})
}

func TestF9OverwritesOutlastAJournalThatCannotBeEmptied(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 4)
		v.Write(sim.MiB, sim.Pattern(1, 8192)) // It is in the journals alone.
		relent := c.hog(true, "n1", "n2", "n3")
		var err error
		for i := uint64(0); err == nil && i < 200; i++ {
			err = v.TryWrite(c.Within(time.Minute), 0, sim.Pattern(i, 60*sim.KiB))
		}
		if !errors.Is(err, nbd.ErrNoSpace) {
			c.Fatalf("an overwrite returned %v", err)
		}
		v.Trim(0, 32*sim.KiB)
		c.readBack(v, 4, 64*sim.KiB)
		relent()
		c.awaitRoom(v, 0)
		c.healed(v)
	})
}

func TestF9DiskThatCannotTakeAWriteInFlightIsEjected(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 4)
		c.checkpointed()
		relent := c.hog(true, "n2")
		v.Write(0, sim.Pattern(2, 12*sim.MiB)) // That is twice the journal.
		c.says(api.Degraded, "disk n2:/disk1 is down", "is full")
		v.Trim(0, 4*sim.MiB)
		if v.Stall > longestStall {
			c.Errorf("the guest waited for %v", v.Stall)
		}
		relent()
		c.healed(v)
	})
}

func TestF33RebuildLeavesGuestsTheirSpace(t *testing.T) {
	play(t, 4, func(c scene) {
		v := c.Create("a", 1024*sim.MiB)
		c.fill(v, 1, 128, 256*sim.KiB)
		c.checkpointed()
		c.warns("could not absorb the loss of node")
		c.PowerOff("n4")
		time.Sleep(7 * time.Minute)
		c.says(api.Degraded, "to leave its last space to guests")
		for i := range int64(16) {
			v.Write((900+i)*sim.MiB, sim.Pattern(2, 64*sim.KiB))
		}
		c.PowerOn("n4")
		c.healed(v)
	}, sim.DiskSize(35*sim.MiB), sim.Groups(1024))
}

// An overwrite of a shard keeps the old blocks until it is settled.
func TestF33CodedOverwritesLeaveOtherGuestsTheirSpace(t *testing.T) {
	play(t, 3, func(c scene) {
		const object, spare = 4 * sim.MiB, 4 * sim.MiB
		v, other := c.CreateWith("a", 256*sim.MiB, code21), c.CreateWith("other", spare, code21)
		end := c.fillUp(v, 0)/object*object - spare
		v.Trim(end, 2*spare)
		c.checkpointed()
		v.Stall = 0
		for round := range int64(3) {
			for off := int64(0); off < end; off += object {
				v.Write(off, sim.Pattern(uint64(round+2), object))
				if u := c.Node("n1").Parts().Stores[0].Usage(); u.Used > u.Size {
					c.Fatalf("undos have taken the disk to %d bytes of %d", u.Used, u.Size)
				}
			}
			other.Write(round*sim.MiB, sim.Pattern(1, 256*sim.KiB))
		}
		if stall := max(v.Stall, other.Stall); stall > 100*time.Millisecond {
			c.Errorf("a guest waited %v for space", stall)
		}
		c.healed(v, other)
	}, sim.DiskSize(24*sim.MiB))
}
