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

// written returns a volume with 64 KiB at 4 MiB, and those bytes.
func (c scene) written(copies int) (*sim.Volume, []byte) {
	v, data := c.CreateCopies("a", 8*sim.MiB, copies), sim.Pattern(1, 64*sim.KiB)
	v.Write(4*sim.MiB, data)
	c.checkpointed()
	return v, data
}

// rotApart damages another block on each node.
func (c scene) rotApart(data []byte) {
	for i, n := range c.Nodes() {
		c.rot(data[i*ids.BlockSize:], n.Disks[0])
	}
}

func (c scene) scrubFinds(repaired int, lost int64) api.ScrubResult {
	c.Helper()
	result := c.scrub()
	if result.Repaired != repaired || result.Lost != lost || len(result.Errors) > 0 {
		c.Fatalf("scrub found %+v; want %d repaired and %d lost", result, repaired, lost)
	}
	return result
}

// unreadable ends the test unless reading a block gives EIO.
func (c scene) unreadable(v *sim.Volume, off int64) {
	c.Helper()
	if _, err := v.TryRead(c.Patiently(), off, ids.BlockSize); !errors.Is(err, nbd.ErrIO) {
		c.Fatalf("the lost block reads with %v", err)
	}
}

func TestF8ReadServesAndRepairsDifferentRottenBlocks(t *testing.T) {
	play(t, 3, func(c scene) {
		v, data := c.written(3)
		c.rotApart(data)
		for _, n := range c.Nodes() {
			v.Via(n.Name).Read(4*sim.MiB, 64*sim.KiB)
		}
		c.scrubFinds(0, 0)
		c.healed(v)
	})
}

func TestF8ScrubRepairsDifferentRottenBlocks(t *testing.T) {
	play(t, 3, func(c scene) {
		v, data := c.written(3)
		c.rotApart(data)
		c.scrubFinds(3, 0)
		c.healed(v)
	})
}

func TestF8BackgroundScrubRepairsWithinItsInterval(t *testing.T) {
	play(t, 3, func(c scene) {
		v, data := c.written(3)
		c.rotApart(data)
		c.set(api.SettingsChange{ScrubIntervalSeconds: new(20.0)})
		time.Sleep(21 * time.Second)
		c.CheckEveryCopy(v)
	})
}

func TestF8BlockThatIsRottenEverywhereFailsAlone(t *testing.T) {
	play(t, 3, func(c scene) {
		const bad = 4*sim.MiB + 8192
		v, data := c.written(3)
		for _, n := range c.Nodes() {
			c.rot(data[8192:], n.Disks[0])
		}
		c.unreadable(v, bad)
		v.Read(4*sim.MiB, 8192)
		v.Read(bad+ids.BlockSize, 32*sim.KiB)
		c.says(api.Degraded, "volume", `"a"`, "has lost blocks", "4202496")
		if lost := c.scrubFinds(0, 1).Losses[0]; lost.Volume != "a" || lost.Ranges.Ranges[0].Offset != bad {
			c.Errorf("scrub names %+v", lost)
		}
		v.Write(bad, sim.Pattern(2, ids.BlockSize))
		c.healed(v)
	})
}

func TestF22LostBlockIsRememberedUntilItIsWritten(t *testing.T) {
	play(t, 3, func(c scene) {
		const bad = 4*sim.MiB + 8192
		v, data := c.written(3)
		for _, n := range c.Nodes() {
			c.rot(data[8192:], n.Disks[0])
		}
		c.unreadable(v, bad)
		restartAll := func() {
			c.PowerOffAll()
			for _, n := range c.Nodes() {
				c.PowerOn(n.Name)
			}
			time.Sleep(30 * time.Second)
		}
		restartAll()
		c.says(api.Degraded, `"a"`, "has lost blocks", "4202496")
		v.Write(bad, sim.Pattern(2, ids.BlockSize))
		restartAll()
		c.healed(v)
	})
}

func TestF8RottenBlockWaitsForTheCopyThatIsDown(t *testing.T) {
	play(t, 3, func(c scene) {
		v, data := c.written(3)
		c.PowerOff("n3")
		c.PowerOff("n2")
		c.rot(data, c.Node("n1").Disks[0], c.Node("n2").Disks[0])
		read := c.readWaits(v, 4*sim.MiB)
		c.PowerOn("n3")
		c.OK(read())
	})
}

func TestF8ReturningDiskKeepsTheOnlyGoodCopyOfABlock(t *testing.T) {
	play(t, 3, func(c scene) {
		v, data := c.written(3)
		c.PowerOff("n3")
		v.Write(4*sim.MiB+32*sim.KiB, sim.Pattern(2, 512))
		c.rot(data, c.Node("n1").Disks[0], c.Node("n2").Disks[0])
		c.PowerOn("n3")
		c.AwaitHealthy()
		c.scrubFinds(2, 0)
		c.healed(v)
	})
}

func TestF8CatchUpTakesEachBlockFromACopyThatHasIt(t *testing.T) {
	play(t, 3, func(c scene) {
		c.PowerOff("n3")
		v, data := c.written(3)
		c.rot(data, c.Node("n1").Disks[0])
		c.rot(data[ids.BlockSize:], c.Node("n2").Disks[0])
		c.PowerOn("n3")
		c.AwaitHealthy()
		v.Close()
		c.AwaitHealthy()
		c.PowerOff("n1")
		c.PowerOff("n2")
		c.CheckEveryCopy(v)
	})
}

func TestF8DrainMovesTheOnlyCopyWithItsLostBlock(t *testing.T) {
	play(t, 3, func(c scene) {
		v, data := c.written(1)
		holder := c.holders(v, 1)[0]
		c.rot(data, holder.Disks[0])
		c.drain(api.Member{Node: holder.Name})
		c.says(api.Degraded, "has lost blocks", "4194304")
		c.unreadable(v, 4*sim.MiB)
		v.Read(4*sim.MiB+ids.BlockSize, 60*sim.KiB)
		v.Write(4*sim.MiB, data)
		c.healed(v)
	})
}

func TestF8FailingReadsNeverReachTheGuest(t *testing.T) {
	faults := map[string]func(*sim.Node){
		"device": func(n *sim.Node) { n.Disks[0].Fail(true) },
		"sectors": func(n *sim.Node) {
			for off := int64(0); off < 256*sim.KiB; off += ids.BlockSize {
				n.Disks[0].Spoil("/disk1/data.0", off)
			}
		},
		"maps": func(n *sim.Node) {
			n.Disks[0].Spoil("/disk1/maps", 0)
			n.Disks[0].Spoil("/disk1/maps", 12*sim.KiB)
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			play(t, 3, func(c scene) {
				v, _ := c.written(3)
				c.Stop("n2") // It forgets what it had in memory.
				c.PowerOn("n2")
				v.Close()
				c.AwaitHealthy()
				fault(c.Node("n2"))
				v = v.Via("n2")
				began := time.Now()
				v.Read(4*sim.MiB, 64*sim.KiB)
				v.Write(4*sim.MiB+100, sim.Pattern(2, 5000))
				v.Read(4*sim.MiB, 64*sim.KiB)
				if time.Since(began) > longestStall {
					c.Errorf("the guest waited for %v", time.Since(began))
				}
				c.CheckEveryCopy(v)
			})
		})
	}
}

func TestScrubNamesANodeThatIsLostHalfWay(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 16)
		c.checkpointed()
		c.rot(v.Read(0, ids.BlockSize), c.Node("n2").Disks[0])
		for _, n := range c.Nodes() {
			n.Disks[0].SetLatency(50 * time.Millisecond)
		}
		time.AfterFunc(200*time.Millisecond, func() { c.Net.Isolate("n3") })
		result := c.scrub()
		if result.Repaired != 1 || result.Lost != 0 || len(result.Errors) != 1 || !hasAll(result.Errors[0], []string{"node n3"}) {
			c.Errorf("scrub found %+v", result)
		}
		c.Net.HealAll()
		c.healed(v)
	})
}
