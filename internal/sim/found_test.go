package sim_test

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
)

// Each of these stories is a fault that the random schedules have found.

func TestDeviceThatIsAwayMakesReadsWait(t *testing.T) {
	for name, cold := range map[string]bool{"data": false, "maps": true} {
		t.Run(name, func(t *testing.T) {
			sim.Run(t, 1, func(c *sim.Cluster) {
				v := c.Create("a", 8*sim.MiB)
				v.Write(0, sim.Pattern(1, 8192))
				if v.Close(); cold {
					c.Stop("n1")
					c.PowerOn("n1")
					c.AwaitHealthy()
				}
				c.Node("n1").Disks[0].Fail(true)
				ctx := c.Within(5 * time.Second)
				if _, err := v.TryRead(ctx, 0, 8192); ctx.Err() == nil {
					c.Fatalf("the read did not wait: %v", err)
				}
				c.Node("n1").Disks[0].Fail(false)
				c.Kill("n1")
				c.PowerOn("n1")
				v.Read(0, 8192)
			})
		})
	}
}

func TestScrubPassesOverAFailedDiskThatWasRemoved(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		c.Create("a", 8*sim.MiB).Write(0, sim.Pattern(1, 8192))
		id := c.Node("n2").DiskID(0)
		c.Node("n2").Disks[0].Fail(true)
		c.Await("the disk to be down", func() bool { return !c.State().Up(id) })
		c.OK(c.Admin().Remove(c.Patiently(), api.Member{Disk: id.String()}))
		c.AwaitHealthy()
		if result, err := c.Admin().Scrub(c.Patiently()); err != nil || len(result.Errors) > 0 {
			c.Fatalf("scrub gave %+v and %v", result, err)
		}
	}, sim.Disks(2))
}

func TestHalfSentWriteThatRotsIsTakenBack(t *testing.T) {
	sim.Run(t, 3, func(c *sim.Cluster) {
		v, doomed := c.Create("a", 8*sim.MiB), sim.Pattern(2, 8192)
		v.Write(0, sim.Pattern(1, 8192))
		c.Net.Cut("n1", "n3")
		if v.TryWrite(c.Within(100*time.Millisecond), 0, doomed) == nil {
			c.Fatal("a write was acknowledged without n3")
		}
		c.PowerOff("n1")
		c.OK(c.Node("n2").Parts().Stores[0].Checkpoint())
		if c.Node("n2").Disks[0].Rot(doomed) == 0 {
			c.Fatal("n2 does not have the write")
		}
		c.Await("the leader to settle the volume", func() bool {
			now := c.State().Volume(c.Ref("a").Volume)
			return now.Settled == now.Generation
		})
		v.Via("n3").Read(0, 8192)
		c.CheckEveryCopy(v)
	})
}
