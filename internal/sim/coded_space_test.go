package sim_test

import (
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
)

func (c *striped) awaitStripes(n int64) {
	c.Helper()
	c.Await("the undos and the trimmed stripes to go", func() bool { return c.bytesStored() == n*int64(c.code.Width())*oneBlock })
}

func TestCodedTrimFreesSpaceAndUndosGoAway(t *testing.T) {
	runStriped(t, code32, 0, func(c *striped) {
		const stripe = 3 * oneBlock
		c.v.Write(0, sim.Pattern(2, 100*stripe))
		c.v.Write(100, sim.Pattern(3, 50*stripe))
		if !c.stat(4).Undo {
			c.Error("the write left no undo")
		}
		c.awaitStripes(100)
		c.v.Trim(oneBlock, 50*stripe)
		c.awaitStripes(51)
		c.v.Trim(0, oneBlock) // That is the last of its stripe.
		c.awaitStripes(50)
		c.CheckEveryCopy(c.v)

		// No mark comes from a writer that is dead.
		c.v.Trim(0, 4*sim.MiB)
		c.PowerOffAll()
		for _, n := range c.Nodes() {
			c.PowerOn(n.Name)
		}
		c.AwaitHealthy()
		c.awaitStripes(0)
		c.Await("the tombstone to go", func() bool { return c.stat(0).Version.IsZero() })
	})
}

func TestCodedFullDisksRefuseNewDataAndTakeTheRest(t *testing.T) {
	runStriped(t, code21, 0, func(c *striped) {
		end := c.fillUp(c.v, 0)
		c.says(api.Degraded, "is full")
		// Each overwrite leaves an undo, for which there is no room either.
		for off := int64(0); off+sim.MiB <= end; off += sim.MiB {
			c.v.Write(off+100, sim.Pattern(uint64(off), sim.MiB-100))
		}
		c.onlyDown()
		c.v.Trim(100, 6*sim.MiB)
		c.awaitRoom(c.v, end)
		c.healed(c.v)
		if c.v.Stall > longestStall {
			c.Errorf("the guest waited for %v", c.v.Stall)
		}
	}, sim.DiskSize(12*sim.MiB))
}

// The undos of a second or two can outgrow the reserve of a small file system.
func TestCodedOverwritesOutlastUndosThatFillTheFileSystem(t *testing.T) {
	runStriped(t, code22, 0, func(c *striped) {
		for _, n := range c.Nodes() {
			n.Disks[0].SetCapacity(n.Disks[0].Allocated() + 24*sim.MiB)
		}
		c.checkpointed()
		end := c.fillUp(c.v, 0)
		c.checkpointed()
		for off := int64(0); off+sim.MiB <= end; off += 4 * sim.MiB {
			c.v.Write(off, sim.Pattern(uint64(off+1), min(4*sim.MiB, end-off)))
		}
		if c.v.Stall > longestStall {
			c.Errorf("the guest waited for %v", c.v.Stall)
		}
		c.v.Trim(0, end/2)
		c.awaitRoom(c.v, end)
		c.healed(c.v)
	}, sim.DiskSize(64*sim.MiB))
}
