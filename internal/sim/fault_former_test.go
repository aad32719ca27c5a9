package sim_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/nbd"
)

// Stories of former copies: what a disk still holds of a group after it has left it.

// crawling is a recovery rate that stands for a rebuild which takes hours.
const crawling = int64(16)

func (c scene) recoveryRate(rate int64) { c.set(api.SettingsChange{RecoveryRate: &rate}) }

func (c scene) recovers() api.Recovery {
	c.Helper()
	r, err := c.Admin().Recover(c.Patiently())
	c.OK(err)
	return r
}

// keysOn returns what a node's first disk holds of a volume.
func (c scene) keysOn(name string, v *sim.Volume) []store.Key {
	return c.Node(name).Parts().Stores[0].Keys(c.Ref(v.Name).Volume)
}

// holds ends the test unless the first block of each of some objects is what fill wrote
// with seed. It does not ask the model, which would excuse what a recovery cannot vouch for.
func (c scene) holds(v *sim.Volume, seed uint64, first, end int) {
	c.Helper()
	p := buffer.Get(ids.BlockSize)
	defer p.Release()
	for i := first; i < end; i++ {
		err := v.Do(c.Patiently(), func(ctx context.Context, d nbd.Device) error { return d.Read(ctx, p.Bytes, ids.Index(i).Offset()) })
		if err != nil || !bytes.Equal(p.Bytes, sim.Pattern(seed<<16+uint64(i), ids.BlockSize)) {
			c.Fatalf("object %d does not hold what was written with seed %d (error: %v)", i, seed, err)
		}
	}
}

func TestF15ReturningDiskKeepsTheLastCopy(t *testing.T) {
	play(t, 5, func(c scene) {
		const objects = 100
		v := c.CreateCopies("a", ids.Index(objects).Offset(), 2)
		c.fill(v, 1, objects, 64*sim.KiB)
		v.Close()
		c.recoveryRate(crawling)
		c.Stop("n4")
		time.Sleep(5*time.Minute + 20*time.Second)
		c.PowerOff("n5") // For good.
		time.Sleep(10 * time.Second)
		var only []ids.Index
		for i := range ids.Index(objects) {
			if h := c.holders(v, i); len(h) == 1 && h[0].Name == "n5" {
				only = append(only, i)
			}
		}
		c.Net.Isolate("n4")
		c.PowerOn("n4")
		last := slices.DeleteFunc(c.keysOn("n4", v), func(k store.Key) bool { return !slices.Contains(only, k.Index) })
		if len(last) == 0 {
			c.Fatal("n4 has the last running copy of nothing, so the story shows nothing")
		}
		c.Net.HealAll()
		time.Sleep(time.Minute)
		kept := c.keysOn("n4", v)
		for _, key := range last {
			if !slices.Contains(kept, key) {
				c.Fatalf("n4 has deleted the last running copy of %v", key)
			}
		}
		c.recoveryRate(0)
		c.recovers()
		c.holds(v.Via("n1"), 1, 0, objects)
	})
}

func TestF15DiskBackAfterRebuildAfterFetchesNothing(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 3}, code21} {
		t.Run(scheme.String(), func(t *testing.T) {
			play(t, 4, func(c scene) {
				const objects = 100
				v := c.CreateWith("a", ids.Index(objects).Offset(), scheme)
				c.fill(v, 1, objects, 64*sim.KiB)
				v.Close()
				c.checkpointed()
				had := c.keysOn("n4", v)
				if scheme.Coded() {
					c.recoveryRate(crawling) // Once another disk has its shard, it may be given a different one.
				}
				c.Stop("n4")
				time.Sleep(7 * time.Minute)
				c.PowerOn("n4")
				time.Sleep(10 * time.Second)
				c.recoveryRate(0)
				c.healed(v)
				// The leader may give it a few groups that it did not have before.
				others := slices.DeleteFunc(c.keysOn("n4", v), func(k store.Key) bool { return slices.Contains(had, k) })
				fetched := c.Node("n4").Parts().Recovery.Progress().Fetched
				if len(others) > len(had)/3 || fetched > int64(len(others))*64*sim.KiB {
					c.Fatalf("n4 had %d objects, and has fetched %d bytes for %d others", len(had), fetched, len(others))
				}
			})
		})
	}
}

func TestF16RecoverGoesOnFromTheNewestCopy(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 2}, {K: 2, M: 2}} {
		for _, wait := range []time.Duration{time.Minute, 6 * time.Minute} {
			t.Run(fmt.Sprint(scheme, ", operator comes after ", wait), func(t *testing.T) {
				play(t, 7, func(c scene) {
					const objects = 100
					v := c.CreateWith("a", ids.Index(objects).Offset(), scheme)
					c.fill(v, 1, objects, 64*sim.KiB)
					v.Close()
					c.Stop("n4") // A reboot.
					time.Sleep(20 * time.Second)
					c.PowerOff("n5") // For good.
					if scheme.Coded() {
						c.PowerOff("n6")
					}
					time.Sleep(wait)
					c.PowerOn("n4")
					time.Sleep(wait)
					c.recovers()
					time.Sleep(time.Minute)
					c.holds(v.Via("n1"), 1, 0, objects)
				})
			})
		}
	}
}

// A rebuild that was cut short has newer objects than the former copy, but not all of them.
func TestF16RecoverTakesEachObjectFromWhereItIsNewest(t *testing.T) {
	play(t, 5, func(c scene) {
		const objects = 40
		v := c.CreateCopies("a", ids.Index(objects).Offset(), 2)
		c.fill(v, 1, objects, ids.BlockSize)
		v.Close()
		former, last := c.holders(v, 0)[0], c.holders(v, 0)[1]
		v = v.Via(c.follower(former.Name, last.Name).Name)
		c.Stop(former.Name)
		c.fill(v, 2, objects, ids.BlockSize)
		v.Close()
		c.recoveryRate(ids.BlockSize)
		c.rebuildAfter(5 * time.Second)
		time.Sleep(12 * time.Second)
		c.PowerOff(last.Name)
		time.Sleep(10 * time.Second)
		rebuilt := c.newestVersions(v)
		if len(rebuilt) == 0 || len(rebuilt) == objects {
			c.Fatalf("the rebuild has %d of %d objects, so the story shows nothing", len(rebuilt), objects)
		}
		c.PowerOn(former.Name)
		time.Sleep(10 * time.Second)
		c.recoveryRate(0)
		c.recovers()
		time.Sleep(time.Minute)
		for i := range objects {
			seed := uint64(1)
			if _, newer := rebuilt[ids.Index(i)]; newer {
				seed = 2
			}
			c.holds(v, seed, i, i+1)
		}
	}, sim.Groups(1))
}

// newestVersions returns the latest version of each object on any running node.
func (c scene) newestVersions(v *sim.Volume) map[ids.Index]ids.Version {
	newest := map[ids.Index]ids.Version{}
	for _, n := range c.Nodes() {
		if !n.Running() {
			continue
		}
		for _, key := range c.keysOn(n.Name, v) {
			newest[key.Index] = newest[key.Index].Max(n.Parts().Stores[0].Stat(key).Version)
		}
	}
	return newest
}

func TestSlowRebuildGivesWayToARecovery(t *testing.T) {
	play(t, 5, func(c scene) {
		const objects = 100
		v := c.CreateCopies("a", ids.Index(objects).Offset(), 2)
		c.fill(v, 1, objects, 64*sim.KiB)
		v.Close()
		c.recoveryRate(crawling)
		c.Stop("n4")
		time.Sleep(20 * time.Second)
		c.PowerOff("n5") // For good.
		time.Sleep(6 * time.Minute)
		c.PowerOn("n4")
		time.Sleep(10 * time.Second)
		c.recovers()
		began := time.Now()
		c.holds(v.Via("n1"), 1, 0, objects)
		if waited := time.Since(began); waited > 10*time.Second {
			c.Fatalf("the guest waited %v for the recovery", waited)
		}
	})
}

// A block rots while a disk is away, so the rebuild cannot copy it.
func TestF15FormerCopyGivesBackALostBlock(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 2}, code21} {
		t.Run(scheme.String(), func(t *testing.T) {
			play(t, 5, func(c scene) {
				v := c.CreateWith("a", 4*sim.MiB, scheme)
				c.fill(v, 1, 1, 64*sim.KiB)
				block := v.Read(0, ids.BlockSize)
				v.Close()
				c.checkpointed()
				rotting, away := c.holders(v, 0)[0], c.holders(v, 0)[1]
				v = v.Via(rotting.Name)
				c.Stop(away.Name)
				c.rot(block, rotting.Disks[0])
				c.OK(c.setMode(api.Member{Node: away.Name}, api.Draining, true)) // So it does not get its place back.
				time.Sleep(7 * time.Minute)
				c.says(api.Degraded, "has lost blocks")
				v.Write(2*sim.MiB, sim.Pattern(2, 64*sim.KiB)) // The former copy is now stale.
				c.PowerOn(away.Name)
				c.Await("the former copy to go", func() bool { return len(c.keysOn(away.Name, v)) == 0 })
				c.holds(v, 1, 0, 1)
				c.healed(v)
			})
		})
	}
}

// The disk that left last has no room for what the others hold.
func TestF16RecoveryMovesOnFromADiskThatFills(t *testing.T) {
	play(t, 5, func(c scene) {
		const objects = 20
		v := c.CreateCopies("a", ids.Index(objects).Offset(), 2)
		c.fill(v, 1, 2, 64*sim.KiB)
		v.Close()
		former, last := c.holders(v, 0)[0], c.holders(v, 0)[1]
		v = v.Via(c.follower(former.Name, last.Name).Name)
		c.Stop(former.Name)
		c.fill(v, 2, objects, 4*sim.MiB)
		v.Close()
		c.recoveryRate(4 * sim.MiB)
		c.rebuildAfter(5 * time.Second)
		time.Sleep(19 * time.Second)
		c.PowerOff(last.Name)
		time.Sleep(10 * time.Second)
		former.Disks[0].SetCapacity(40 * sim.MiB)
		c.PowerOn(former.Name)
		time.Sleep(10 * time.Second)
		c.recoveryRate(0)
		c.recovers()
		c.Await("the salvage", func() bool { return c.groups(func(g *catalog.Group) bool { return g.Salvaging }) == 0 })
		v.Write(0, sim.Pattern(3, ids.BlockSize))
	}, sim.Groups(1))
}
