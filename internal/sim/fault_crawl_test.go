package sim_test

import (
	"context"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// crawl is the latency of a device whose writes end just before a gateway would complain.
const crawl = 440 * time.Millisecond

// falls counts how often a node's disk goes down for a while.
func (c scene) falls(n *sim.Node, during time.Duration) (count int) {
	disk := n.DiskID(0)
	up := c.State().Up(disk)
	for end := time.Now().Add(during); time.Now().Before(end); {
		time.Sleep(100 * time.Millisecond)
		was := up
		up = c.State().Up(disk)
		if was && !up {
			count++
		}
	}
	return count
}

// trickle writes a block a second, so that no write queues behind another.
func (c scene) trickle(v *sim.Volume) (stop func()) {
	return layered(c).repeatedly(time.Second, func(ctx context.Context, n uint64) error {
		return v.TryWrite(ctx, 0, sim.Pattern(n, ids.BlockSize))
	})
}

func TestF36CrawlingDiskIsEjectedAndStaysOutUntilItIsWell(t *testing.T) {
	for _, latency := range []time.Duration{crawl, 120 * time.Millisecond} { // The second passes a probe.
		play(t, 3, func(c scene) {
			v, slow := c.filled("db", 1), c.Node("n3")
			slow.Disks[0].SetLatency(latency)
			stop := c.trickle(v)
			if falls := c.falls(slow, 3*time.Minute); falls != 1 {
				c.Fatalf("it was ejected %d times", falls)
			}
			c.tells("n2", "disk n3:/disk1 is down: it is far slower than the other disks")
			stop()
			slow.Disks[0].SetLatency(0)
			c.healed(v)
		})
	}
}

func TestF36DiskThatCrawlsOnlyUnderLoadIsHeldOutEverLonger(t *testing.T) {
	play(t, 3, func(c scene) {
		v, slow := c.filled("db", 1), c.Node("n3")
		defer c.trickle(v)()
		disk, last := slow.DiskID(0), time.Duration(0)
		for range 3 {
			slow.Disks[0].SetLatency(120 * time.Millisecond)
			c.Await("its ejection", func() bool { return !c.State().Up(disk) })
			ejected := time.Now()
			slow.Disks[0].SetLatency(0)
			c.AwaitHealthy()
			held := time.Since(ejected)
			if held < max(25*time.Second, last*3/2) {
				c.Fatalf("it was out for %v, and then for %v", last, held)
			}
			last = held
		}
	})
}

func TestF36NoDiskIsEjectedWhenAllCrawl(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("db", 1)
		for i, n := range c.Nodes() {
			n.Disks[0].SetLatency(time.Duration(120+100*i) * time.Millisecond)
		}
		defer c.trickle(v)()
		if falls := c.falls(c.Node("n3"), time.Minute); falls > 0 {
			c.Fatal("the slowest was ejected")
		}
		c.says(api.OK)
	})
}

func TestF36CrawlingDiskThatCannotBeSparedIsKeptAndNamed(t *testing.T) {
	play(t, 2, func(c scene) {
		v := c.filled("db", 1)
		c.Node("n2").Disks[0].SetLatency(120 * time.Millisecond)
		defer c.trickle(v)()
		if falls := c.falls(c.Node("n2"), time.Minute); falls > 0 {
			c.Fatal("one copy was left")
		}
		c.tells("n2", "disk n2:/disk1 is far slower", "kelpie disk drain")
	})
}
