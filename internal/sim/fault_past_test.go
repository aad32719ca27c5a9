package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// Stories in which a state directory or a disk goes back in time.

// imageOf copies a device, as an LVM snapshot would.
func imageOf(device *fakedisk.Disk) (restore func()) {
	image := device.Image()
	return func() { device.Restore(image) }
}

// backUpDirectories copies some nodes' state directories. The returned function puts them back
// while every node is off.
func (c scene) backUpDirectories(nodes ...*sim.Node) (restore func()) {
	var restores []func()
	for _, n := range nodes {
		restores = append(restores, imageOf(n.System))
	}
	return func() { c.whileAllAreOff(restores...) }
}

// backUpDisk is the same for a node's first disk.
func (c scene) backUpDisk(n *sim.Node) (restore func()) {
	putBack := imageOf(n.Disks[0])
	return func() { c.whileAllAreOff(putBack) }
}

func (c scene) whileAllAreOff(steps ...func()) {
	c.PowerOffAll()
	for _, step := range steps {
		step()
	}
	for _, n := range c.Nodes() {
		c.PowerOn(n.Name)
	}
}

// recoversAnywhere runs `cluster recover` on one node after another, as its refusals advise.
func (c scene) recoversAnywhere() (r api.Recovery) {
	c.Helper()
	var err error
	for _, n := range c.Nodes() {
		if r, err = n.Admin().Recover(c.Patiently()); err == nil {
			break
		}
	}
	c.OK(err)
	return r
}

// holdsEverywhere is holds through each node in turn.
func (c scene) holdsEverywhere(v *sim.Volume, seed uint64, objects int) {
	c.Helper()
	for _, n := range c.Nodes() {
		reader := v.Via(n.Name)
		c.holds(reader, seed, 0, objects)
		reader.Close()
	}
}

func TestF17OldCatalogIsRefusedAndBroughtUpToDate(t *testing.T) {
	for _, x := range []struct{ nodes, restored int }{{1, 1}, {3, 3}} {
		t.Run(fmt.Sprint(x.restored, " of ", x.nodes), func(t *testing.T) {
			play(t, x.nodes, func(c scene) {
				const objects = 4
				v := c.filled("a", objects)
				v.Close()
				time.Sleep(time.Second)
				restore := c.backUpDirectories(c.Nodes()[:x.restored]...)
				for seed := range uint64(3) { // The VM is started three more times.
					c.fill(v, 2+seed, objects, ids.BlockSize)
					v.Close()
				}
				payroll := c.filled("payroll", objects)
				payroll.Close()
				c.checkpointed()
				restore()
				c.says(api.Unavailable, "older than its disks have seen", "kelpie cluster recover --yes")
				if v.TryWrite(c.Within(20*time.Second), 4*ids.BlockSize, sim.Pattern(9, ids.BlockSize)) == nil {
					c.Fatal("a write was acknowledged under the old catalog")
				}
				v.Close()

				if r := c.recoversAnywhere(); !r.CatalogRestored || r.CatalogChangesLost || len(r.Nodes)+len(r.Disks) > 0 {
					c.Fatalf("the recovery says %+v", r)
				}
				c.holdsEverywhere(v, 4, objects)
				c.readBack(payroll, objects, 64*sim.KiB)
				c.fill(v, 5, objects, ids.BlockSize)
				c.holds(v, 5, 0, objects)
				fresh := c.Create("new", ids.Index(objects).Offset())
				c.readBack(fresh, objects, 64*sim.KiB)
				c.healed(v, payroll, fresh)
			})
		})
	}
}

// The restored nodes are a majority, but give their votes only to the node that knows more.
func TestF17NodeWithTheLaterCatalogBringsTheOthersUpToDate(t *testing.T) {
	for restored := 1; restored <= 2; restored++ {
		t.Run(fmt.Sprint(restored, " of 3"), func(t *testing.T) {
			play(t, 3, func(c scene) {
				v := c.filled("a", 4)
				v.Close()
				restore := c.backUpDirectories(c.Nodes()[:restored]...)
				c.fill(v, 2, 4, ids.BlockSize)
				v.Close()
				later := c.filled("later", 4)
				later.Close()
				c.checkpointed()
				restore()
				c.healed(v, later)
				c.holdsEverywhere(v, 2, 4)
			})
		})
	}
}

// The power fails before the disks have saved the catalog's last changes.
func TestF17DataThatNoCatalogKnowsIsKept(t *testing.T) {
	play(t, 1, func(c scene) {
		v := c.filled("a", 4)
		v.Close()
		c.checkpointed()
		restore := c.backUpDirectories(c.Node("n1"))
		c.fill(v, 2, 4, ids.BlockSize)
		v.Close()
		time.Sleep(200 * time.Millisecond) // The disk has just saved the catalog, and rests.
		late := c.Create("late", ids.Index(4).Offset())
		c.fill(late, 7, 4, ids.BlockSize)
		name := catalog.RecoveredName(c.Ref("late").Volume)
		restore()

		if r := c.recovers(); !r.CatalogChangesLost || !slices.Equal(r.Unnamed, []string{name}) {
			c.Fatalf("the recovery says %+v", r)
		}
		c.holds(c.Open("n1", name, late.Model), 7, 0, 4)
		c.holds(v, 2, 0, 4)
		c.fill(v, 3, 4, ids.BlockSize)
		c.holds(v, 3, 0, 4)
		c.readBack(c.Create("new", ids.Index(4).Offset()), 4, ids.BlockSize)
	})
}

// The old catalog is one claim short. It must not be able to make that up by itself.
func TestF17ClaimJustBeforeThePowerFails(t *testing.T) {
	play(t, 1, func(c scene) {
		v := c.Create("a", ids.Index(4).Offset())
		restore := c.backUpDirectories(c.Node("n1"))
		c.fill(v, 1, 4, ids.BlockSize)
		restore()
		v = v.Via("n1")
		if v.TryWrite(c.Within(20*time.Second), ids.BlockSize, sim.Pattern(9, ids.BlockSize)) == nil {
			c.Fatal("a write was acknowledged under the old catalog")
		}
		c.recovers()
		c.holds(v, 1, 0, 4)
		c.fill(v, 2, 4, ids.BlockSize)
		c.holds(v, 2, 0, 4)
	})
}

// Two nodes are restored whole, disks too, and go on while the third is off.
func TestF17DiskOfAnotherHistoryIsNeitherUsedNorErased(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 4)
		v.Close()
		c.checkpointed()
		restoreDirectories := c.backUpDirectories(c.Nodes()...)
		images := []func(){imageOf(c.Node("n1").Disks[0]), imageOf(c.Node("n2").Disks[0])}
		later := c.filled("later", 4)
		later.Close()
		c.checkpointed()
		laterID := c.Ref("later").Volume
		c.Net.Isolate("n3")
		restoreDirectories()
		c.whileAllAreOff(images...)
		other := c.CreateCopies("other", ids.Index(2).Offset(), 2)
		c.fill(other, 3, 2, 64*sim.KiB)
		c.Net.HealAll()

		c.says(api.Unavailable, "it has served under a later catalog")
		_, err := c.Admin().Recover(c.Patiently())
		c.refused(err, "only one of the two can go on")
		c.readBack(other, 2, 64*sim.KiB)
		if kept := c.Node("n3").Parts().Stores[0].Keys(laterID); len(kept) != 4 {
			c.Fatalf("n3 has %d of the 4 objects of the other history", len(kept))
		}
	})
}

func TestF18OldDiskCatchesUpBeforeItServes(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 3}, code21} {
		for _, lasted := range []time.Duration{0, time.Minute} { // The catalog has recorded nothing of the first.
			t.Run(fmt.Sprint(scheme, ", power lost after ", lasted), func(t *testing.T) {
				play(t, 3, func(c scene) {
					const objects = 40
					v := c.CreateWith("a", ids.Index(objects+2).Offset(), scheme)
					c.fill(v, 1, objects/2, 64*sim.KiB)
					v.Write(ids.Index(objects).Offset(), sim.Pattern(1, 64*sim.KiB))
					c.checkpointed()
					restore := c.backUpDisk(c.Node("n3"))
					c.fill(v, 2, objects, 64*sim.KiB)
					v.Trim(ids.Index(objects).Offset(), 4*sim.MiB)
					v.Close()
					time.Sleep(lasted)
					restore()
					c.holdsEverywhere(v, 2, objects)
					c.warns("n3", "lacked writes that it had synced")
					c.healed(v)

					c.Stop("n2") // An ordinary reboot.
					time.Sleep(20 * time.Second)
					c.PowerOn("n2")
					c.AwaitHealthy()
					c.scrubFinds(0, 0)
					c.holdsEverywhere(v, 2, objects)
					c.healed(v)
				})
			})
		}
	}
}

// Two of three disks agree that half of the objects do not exist.
func TestF18MostDisksLoseTheirCaches(t *testing.T) {
	play(t, 3, func(c scene) {
		const objects = 20
		v := c.Create("a", ids.Index(objects).Offset())
		c.fill(v, 1, objects/4, ids.BlockSize)
		first := imageOf(c.Node("n1").Disks[0])
		c.fill(v, 2, objects/2, ids.BlockSize)
		second := imageOf(c.Node("n2").Disks[0])
		c.fill(v, 3, objects, ids.BlockSize)
		c.whileAllAreOff(first, second)
		c.holdsEverywhere(v, 3, objects)
		c.scrubFinds(0, 0)
		c.healed(v)
	})
}

func TestF18SoleCopyThatWentBackServesOnlyAfterRecover(t *testing.T) {
	for _, mended := range []bool{true, false} {
		t.Run(fmt.Sprint("the current disk is put back: ", mended), func(t *testing.T) {
			play(t, 1, func(c scene) {
				v := c.filled("a", 4)
				c.checkpointed()
				restoreOld := c.backUpDisk(c.Node("n1"))
				c.fill(v, 2, 4, ids.BlockSize)
				v.Close()
				time.Sleep(10 * time.Second)
				restoreCurrent := c.backUpDisk(c.Node("n1"))
				restoreOld()
				c.says(api.Unavailable, "has gone back in time", "kelpie cluster recover --yes")
				if _, err := v.TryRead(c.Within(20*time.Second), 0, ids.BlockSize); err == nil {
					c.Fatal("the old disk served a read")
				}
				if mended {
					restoreCurrent()
					c.holds(v, 2, 0, 4)
					c.healed(v)
					return
				}
				if r := c.recovers(); len(r.OldDisks) != 1 || len(r.Disks) > 0 || len(r.Unvouched) != 1 {
					c.Fatalf("the recovery says %+v", r)
				}
				c.holds(v, 1, 0, 4)
				c.fill(v, 3, 4, ids.BlockSize)
				c.holds(v, 3, 0, 4)
			})
		})
	}
}

// The two newer snapshots hold a whole copy.
func TestF18EveryDiskIsRestoredAndOneIsOlder(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 3}, code21} {
		for oldest := range 3 {
			t.Run(fmt.Sprint(scheme, " oldest n", oldest+1), func(t *testing.T) {
				play(t, 3, func(c scene) {
					v := c.CreateWith("a", ids.Index(21).Offset(), scheme)
					c.fill(v, 1, 10, 64*sim.KiB)
					c.checkpointed()
					images := []func(){imageOf(c.Nodes()[oldest].Disks[0])}
					c.fill(v, 2, 20, 64*sim.KiB)
					time.Sleep(12 * time.Second)
					for i, n := range c.Nodes() {
						if i != oldest {
							images = append(images, imageOf(n.Disks[0]))
						}
					}
					v.Write(ids.Index(20).Offset(), sim.Pattern(1, 64*sim.KiB))
					v.Close()
					time.Sleep(20 * time.Second)
					c.whileAllAreOff(images...)
					time.Sleep(30 * time.Second)
					c.recoversAnywhere()
					time.Sleep(time.Minute)
					c.holds(v, 2, 0, 20)
				})
			})
		}
	}
}

// A disk is restored from Monday's snapshot, and later from Tuesday's.
func TestF18SecondSnapshotHasALongerJournal(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.CreateCopies("a", ids.Index(4).Offset(), 2)
		c.fill(v, 1, 4, ids.BlockSize)
		v.Close()
		a, b := c.holders(v, 0)[0], c.holders(v, 0)[1]
		v = v.Via(c.follower(a.Name, b.Name).Name)
		c.checkpointed()
		monday := imageOf(a.Disks[0])
		for range 50 {
			c.fill(v, 2, 4, ids.BlockSize)
		}
		c.checkpointed()
		tuesday := imageOf(a.Disks[0])
		time.Sleep(time.Minute)
		c.PowerOff(a.Name)
		monday()
		c.PowerOn(a.Name)
		time.Sleep(10 * time.Second)
		c.AwaitHealthy()
		c.fill(v, 3, 4, ids.BlockSize)
		v.Close()
		time.Sleep(10 * time.Minute)
		c.PowerOffAll()
		tuesday()
		for _, n := range c.Nodes() {
			if n != b {
				c.PowerOn(n.Name)
			}
		}
		time.Sleep(30 * time.Second)
		read := c.readWaits(v, 0)
		c.PowerOn(b.Name)
		c.OK(read())
		c.holds(v, 3, 0, 4)
	}, sim.Groups(1))
}

// The last second of the catalog is lost, and a disk that was away still has what was trimmed.
func TestF17StaleDiskBringsBackNothingThatWasTrimmed(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 8)
		v.Close()
		c.checkpointed()
		restore := c.backUpDirectories(c.Nodes()...)
		c.Create("b", sim.MiB)
		time.Sleep(5 * time.Second)
		c.Stop("n3")
		v.Trim(0, ids.Index(8).Offset())
		v.Close()
		time.Sleep(2 * time.Minute)
		c.Create("c", sim.MiB)
		time.Sleep(200 * time.Millisecond)
		c.Create("d", sim.MiB)
		time.Sleep(200 * time.Millisecond)
		restore()
		time.Sleep(30 * time.Second)
		c.recoversAnywhere()
		time.Sleep(time.Minute)
		c.readBack(v, 8, ids.BlockSize)
	})
}

// The disk is up first, so it cannot be compared with the one that stays in sync beside it.
func TestF18DiskRestartsBeforeItIsCompared(t *testing.T) {
	play(t, 7, func(c scene) {
		const objects = 10
		v := c.Create("a", ids.Index(objects).Offset())
		c.fill(v, 1, 1, ids.BlockSize)
		time.Sleep(11 * time.Second)
		forgetful, others := c.holders(v, 0)[0], c.holders(v, 0)[1:]
		loseCache := imageOf(forgetful.Disks[0])
		c.fill(v, 2, objects, ids.BlockSize)
		v.Close()
		time.Sleep(100 * time.Millisecond)
		c.PowerOffAll()
		loseCache()
		for _, n := range c.Nodes() {
			if !slices.Contains(others, n) {
				c.PowerOn(n.Name)
			}
		}
		time.Sleep(10 * time.Second)
		c.Stop(forgetful.Name)
		c.PowerOn(forgetful.Name)
		time.Sleep(5 * time.Second)
		for _, n := range c.holders(v, 0) {
			c.PowerOn(n.Name)
		}
		time.Sleep(10 * time.Second)
		for _, n := range others {
			c.PowerOn(n.Name)
		}
		c.holdsEverywhere(v, 2, objects)
		c.healed(v)
	}, sim.Groups(1))
}

// The disk has the volume's mark from its other groups, so what it lacks looks deleted.
func TestF18DiskLosesWhatItHasJustFetched(t *testing.T) {
	play(t, 4, func(c scene) {
		const objects = 40
		v := c.filled("a", objects)
		v.Close()
		c.rebuildAfter(time.Second)
		time.Sleep(time.Minute)
		loseCache := imageOf(c.Node("n1").Disks[0])
		c.PowerOff("n4")
		c.Await("the rebuild", func() bool { return len(c.keysOn("n1", v)) == objects })
		c.awaitRebuilt()
		c.whileAllAreOff(loseCache)
		c.healed(v)
		c.holdsEverywhere(v, uint64(c.Ref("a").Volume), objects)
	})
}
