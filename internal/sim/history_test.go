package sim_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

func (c layered) volume(name string) *catalog.Volume { return c.State().Volume(c.Ref(name).Volume) }

// catalogBytes returns what a volume and its snapshots take in the catalog.
func (c layered) catalogBytes(name string) int {
	encoded, err := json.Marshal(c.volume(name))
	c.OK(err)
	return len(encoded)
}

// rollBackWrite takes a snapshot, writes a block that is not in it, and rolls back.
func (c layered) rollBackWrite(v *sim.Volume, round int, write bool) *sim.Volume {
	snap := c.snapshot(v, fmt.Sprint("s", round))
	if write {
		v.Write(int64(1+round%16)*ids.BlockSize, sim.Pattern(uint64(round), ids.BlockSize))
	}
	c.rollBack(v, snap)
	return snap
}

func TestF39TheCatalogDoesNotGrowWithRollbacks(t *testing.T) {
	const rounds, bytesPerSnapshot = 1000, 400
	runLayered(t, 3, func(c layered) {
		v := c.Create("a", 64*sim.KiB+ids.BlockSize)
		var snapshots []*sim.Volume
		for round := range rounds {
			if round%100 == 0 {
				v.Write(0, sim.Pattern(uint64(round), ids.BlockSize))
			}
			snapshots = append(snapshots, c.rollBackWrite(v, round, round%5 == 0))
		}
		time.Sleep(time.Minute)
		size := c.catalogBytes("a")
		c.Logf("%d snapshots and rollbacks take %d KiB", rounds, size>>10)
		if size > rounds*bytesPerSnapshot {
			c.Errorf("that is over %d bytes each", bytesPerSnapshot)
		}
		c.check(v, snapshots[1], snapshots[rounds/2], snapshots[rounds-1])

		for _, snap := range snapshots {
			c.remove(snap)
		}
		time.Sleep(time.Minute)
		if size := c.catalogBytes("a"); size > 1000 {
			c.Errorf("with no snapshot left, the volume takes %d bytes", size)
		}
		c.check(v)
	})
}

func TestF39GapsStayOpenWhileAnyDiskHasTheirBlocks(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 3}, {K: 2, M: 1}} {
		runLayered(t, 3, func(c layered) {
			const rounds = 10
			v := c.CreateWith("a", 64*sim.KiB+ids.BlockSize, scheme)
			v.Write(0, sim.Pattern(99, ids.BlockSize))
			base := c.snapshot(v, "base")
			v.Write(ids.BlockSize, sim.Pattern(100, 64*sim.KiB))
			v.Close()
			c.PowerOff("n3") // It keeps that write.
			c.rollBack(v, base)
			for round := range rounds {
				c.rollBackWrite(v, round, true)
			}
			time.Sleep(2 * time.Minute)
			if spans := len(c.volume("a").Chain); spans != rounds+2 {
				c.Fatalf("while a disk is away, the chain shrinks to %d spans", spans)
			}

			c.PowerOn("n3")
			c.Await("the gaps to close", func() bool { return len(c.volume("a").Chain) <= 5 })
			c.AwaitHealthy()
			c.check(v, base)
		})
	}
}

// closedGap returns a volume whose last writes were rolled back, in the instant that the catalog
// forgets their layer. restore puts back a copy of n3's disk that still has them. That copy has
// the same versions as the others, since pruning changes none.
func (c layered) closedGap(scheme catalog.Scheme, objects int) (v *sim.Volume, restore func()) {
	v = c.CreateWith("a", ids.Index(objects).Offset(), scheme)
	scene(c).fill(v, 1, objects, 16*sim.KiB)
	base := c.snapshot(v, "base")
	scene(c).fill(v, 2, objects, 16*sim.KiB)
	v.Close()
	time.Sleep(time.Minute)
	restore = imageOf(c.Node("n3").Disks[0])
	c.rollBack(v, base)
	for round := range 4 {
		c.rollBackWrite(v, round, false)
	}
	for began := time.Now(); len(c.volume("a").Chain) > 2; time.Sleep(10 * time.Millisecond) {
		if time.Since(began) > time.Minute {
			c.Fatal("the gaps stay open")
		}
	}
	return v, restore
}

func TestF39OldCopyOfADiskShowsNothingFromAClosedGap(t *testing.T) {
	for _, scheme := range []catalog.Scheme{{Copies: 3}, code21} {
		t.Run(scheme.String(), func(t *testing.T) {
			play(t, 3, func(c scene) {
				v, restore := layered(c).closedGap(scheme, 2)
				c.whileAllAreOff(restore)
				c.AwaitHealthy()
				c.holdsEverywhere(v, 1, 2)
				c.scrubFinds(0, 0)
				c.healed(v)
			})
		})
	}
}

func TestF39OldCopyThatStandsInShowsNothingFromAClosedGap(t *testing.T) {
	play(t, 3, func(c scene) {
		const objects = 100
		v, restore := layered(c).closedGap(catalog.Scheme{Copies: 3}, objects)
		c.PowerOffAll()
		restore()
		c.Node("n3").Disks[0].SetLatency(50 * time.Millisecond) // Writes overtake its catch-up.
		c.PowerOn("n1")
		c.PowerOn("n3")
		for i := range ids.Index(objects) {
			v.Write(i.Offset()+sim.MiB, sim.Pattern(3, ids.BlockSize))
		}
		v.Close()
		c.Node("n3").Disks[0].SetLatency(0)
		c.PowerOn("n2")
		c.AwaitHealthy()
		c.holdsEverywhere(v, 1, objects)
		c.scrubFinds(0, 0)
	}, sim.Groups(1))
}
