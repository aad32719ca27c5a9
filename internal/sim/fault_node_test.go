package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

func TestF1GuestGoesOnWithin2sOfLosingANode(t *testing.T) {
	faults := map[string]func(scene, string){
		"killed":  scene.Kill,
		"stopped": scene.Stop,
		"silent":  scene.PowerOff,
		"cut off": func(c scene, name string) { c.Net.Isolate(name) },
	}
	for how, fault := range faults {
		for _, role := range []string{"leader", "follower"} {
			t.Run(role+" "+how, func(t *testing.T) {
				play(t, 3, func(c scene) { loseANode(c, role, fault) })
			})
		}
	}
}

func loseANode(c scene, role string, fault func(scene, string)) {
	victim := c.Leader()
	if role == "follower" {
		victim = c.follower()
	}
	v := c.Create("a", 16*sim.MiB).Via(c.follower(victim.Name).Name)
	finish := c.guest(v, 4)
	v.Via(victim.Name).Read(8*sim.MiB+64*sim.KiB, 512) // A reader there has a lease, which must run out.
	time.Sleep(time.Second)
	fault(c, victim.Name)
	time.Sleep(3 * time.Second)
	c.says(api.Degraded, "node "+victim.Name+" is down", `copies are missing from volume "a"`)
	c.Net.HealAll()
	c.PowerOn(victim.Name)
	c.AwaitHealthy()
	finish(longestStall)
	c.healed(v)
}

func TestF1NodeThatIsCutOffServesNothingStale(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 1)
		v.Close()
		c.AwaitHealthy() // The volume is settled, so only a lease vouches for n3's copy.
		reader := v.Via("n3")
		reader.Read(0, ids.BlockSize)
		time.Sleep(50 * time.Millisecond) // That read has asked for one.
		reader.Read(0, ids.BlockSize)
		c.Net.Isolate("n3")
		v.Write(0, sim.Pattern(7, ids.BlockSize))
		read := c.readWaits(reader, 0)
		c.Net.HealAll()
		c.OK(read())
	})
}

func TestF2BadDiskIsRoutedAround(t *testing.T) {
	faults := map[string]func(n *sim.Node){
		"hung or slow": func(n *sim.Node) { n.Disks[0].Hang() },
		"took over":    func(n *sim.Node) { n.Disks[0].SetLatency(time.Second) },
		"has failed":   func(n *sim.Node) { n.Disks[0].Fail(true) },
		"input/output": func(n *sim.Node) { n.Disks[0].FailSyncs(true) },
	}
	for cause, fault := range faults {
		for _, name := range []string{"n1", "n2"} { // The first is both the gateway and the leader.
			t.Run(cause+" "+name, func(t *testing.T) {
				play(t, 3, func(c scene) {
					v, n := c.filled("a", 4), c.Node(name)
					finish := c.guest(v, 4)
					fault(n)
					time.Sleep(5 * time.Second)
					c.says(api.Degraded, "disk "+name+":/disk1 is down", cause)
					finish(longestStall)
					c.onlyDown(n.DiskID(0))
					c.CheckEveryCopy(v)
				})
			})
		}
	}
}

// onlyDown ends the test if any node is down, or any disk but these.
func (c scene) onlyDown(disks ...ids.Disk) {
	c.Helper()
	s, up := c.State(), len(disks)
	for id, d := range s.Disks {
		if s.Up(id) && !s.Nodes[d.Node].Down {
			up++
		}
	}
	if up != len(s.Disks) {
		c.Fatalf("something healthy was ejected: %q", c.status().Problems)
	}
}

func TestF2DiskThatHungCatchesUpUnaided(t *testing.T) {
	play(t, 4, func(c scene) {
		v, n := c.filled("a", 16), c.Node("n2")
		finish := c.guest(v, 16)
		n.Disks[0].Hang()
		time.Sleep(3 * time.Second)
		c.says(api.Degraded, "disk n2:/disk1 is down: it is hung or slow: a small write took over 300ms", "It returns by itself")
		n.Disks[0].Release()
		c.AwaitHealthy()
		finish(longestStall)
		if c.fetched() != n.Parts().Recovery.Progress().Fetched {
			c.Error("another disk was rebuilt")
		}
		c.healed(v)
	})
}

func TestF2OneWayLinkIsRoutedAround(t *testing.T) {
	// The leader is n1, and the gateway n2.
	for _, link := range [][2]string{{"n2", "n3"}, {"n3", "n2"}, {"n1", "n3"}, {"n3", "n1"}, {"n1", "n2"}, {"n2", "n1"}} {
		t.Run(fmt.Sprint(link), func(t *testing.T) {
			play(t, 3, func(c scene) {
				v := c.Create("a", 16*sim.MiB).Via("n2")
				finish := c.guest(v, 4)
				time.Sleep(time.Second)
				c.Net.Cut(link[0], link[1])
				time.Sleep(8 * time.Second)
				finish(longestStall)
				c.onlyDown()
				c.Net.HealAll()
				c.healed(v)
			})
		})
	}
}

func TestF2FlappingNodeStartsNoRebuild(t *testing.T) {
	play(t, 4, func(c scene) {
		c.rebuildAfter(10 * time.Second)
		v, n := c.filled("a", 16), c.follower("n1")
		homes, finish := c.homes(n), c.guest(v, 16)
		returns := 0
		for range 8 {
			c.Net.Isolate(n.Name)
			time.Sleep(2 * time.Second)
			c.Net.HealAll()
			time.Sleep(3 * time.Second)
			if c.State().Up(n.DiskID(0)) {
				returns++
			}
		}
		finish(longestStall)
		c.healed(v)
		if others := c.fetched() - n.Parts().Recovery.Progress().Fetched; others != 0 || c.homes(n) != homes || returns > 4 {
			c.Errorf("other nodes fetched %d bytes, and the node was let back %d times of 8", others, returns)
		}
	})
}

func TestSlowDiskDelaysAReadOnlyUntilTheHedge(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 16)
		c.checkpointed()
		c.Node("n1").Disks[0].Hang() // The gateway asks its own disk first.
		slowest := time.Duration(0)
		for i := range ids.Index(16) {
			began := time.Now()
			v.Read(i.Offset(), ids.BlockSize)
			slowest = max(slowest, time.Since(began))
		}
		if slowest < 100*time.Millisecond || slowest > 150*time.Millisecond {
			c.Errorf("the slowest read took %v; want one that was hedged after 100 ms", slowest)
		}
	})
}

func TestGuestGoesOnWithoutAQuorum(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.CreateCopies("a", 4*sim.MiB, 2)
		holders := c.holders(v, 0)
		v = v.Via(holders[0].Name)
		v.Write(0, sim.Pattern(1, 64*sim.KiB))
		finish := c.guest(v, 1)
		for _, n := range c.Nodes() {
			if n != holders[0] && n != holders[1] {
				c.PowerOff(n.Name)
			}
		}
		time.Sleep(15 * time.Second)
		c.says(api.Unavailable, "there is no quorum: 3 of the 5 voters")
		finish(longestStall)
		v.Via(holders[1].Name).Read(0, 64*sim.KiB)
		c.CheckEveryCopy(v)
	})
}

func TestF5AllPowerIsLostAndOneNodeNeverReturns(t *testing.T) {
	for seed, order := range [][]string{{"n1", "n2", "n3"}, {"n4", "n3", "n2"}, {"n3", "n1", "n4"}, {"n2", "n4", "n1"}} {
		t.Run(fmt.Sprint(order), func(t *testing.T) {
			play(t, 4, func(c scene) {
				c.rebuildAfter(5 * time.Second)
				v := c.filled("a", 8)
				cutPowerUnderWrites(c, v, time.Duration(seed+1)*700*time.Microsecond)
				for _, name := range order {
					c.PowerOn(name)
					time.Sleep(3 * time.Second)
				}
				v = v.Via(order[0])
				c.readBack(v, 8, 64*sim.KiB)
				c.fill(v, 9, 8, 512)
				c.says(api.Degraded, "is down")
				c.Await("the rebuild", func() bool { return len(c.status().Problems) == 1 })
				c.CheckEveryCopy(v)
			}, sim.Seed(uint64(seed)))
		})
	}
}

func cutPowerUnderWrites(c scene, v *sim.Volume, after time.Duration) {
	done, ctx := make(chan struct{}), c.Patiently()
	for i := range ids.Index(8) {
		go func() {
			for n := uint64(i) << 32; v.TryWrite(ctx, i.Offset()+int64(n%8)*4608, sim.Pattern(n, 9216)) == nil; {
				n++
			}
			done <- struct{}{}
		}()
	}
	time.Sleep(after)
	for _, n := range c.Nodes() {
		c.PowerOff(n.Name)
	}
	for range 8 {
		<-done
	}
}
