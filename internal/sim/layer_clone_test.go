package sim_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

func TestClonesOutliveTheirParentAndItsName(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		parent := c.golden(8 * sim.MiB)
		web, db := c.clone(parent, "web"), c.clone(parent, "db")
		c.fill(web, 2, 3*sim.MiB, 2*sim.MiB)
		grandchild := c.clone(c.snapshot(web, "ready"), "web-1")
		c.OK(c.tryRemove("golden"))
		c.remove(web)

		reused := c.Create("golden", 8*sim.MiB)
		c.check(reused)
		c.fill(reused, 3, 0, sim.MiB)
		again := c.snapshot(reused, "v1")
		time.Sleep(time.Minute)
		for _, n := range c.Nodes() {
			c.PowerOff(n.Name)
			c.PowerOn(n.Name)
		}
		c.AwaitHealthy()
		c.check(db, grandchild, reused, again, c.Create("web", 8*sim.MiB))
		if got := c.info("db").Parent.String(); got != "golden@v1 (deleted)" || c.info("golden").CloneCount != 0 {
			c.Errorf("the parent is %s, and the new volume of its name is %+v", got, c.info("golden"))
		}
	})
}

func TestFleetIsMadeWholeOrNotAtAll(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		parent := c.golden(sim.MiB)
		taken := c.Create("vm-7", sim.MiB)
		fleet := api.NewClones{Parent: snapshotName(parent.Name), Name: "vm", Count: 1000, Scheme: api.Scheme{Copies: 2}}
		_, err := c.Admin().Clone(c.Patiently(), fleet)
		c.refused(err, `"vm-7" already exists`)
		if clones := c.info("golden").Clones; len(clones) != 0 {
			c.Fatalf("the refused fleet left %v", clones)
		}
		c.remove(taken)
		clones, err := c.Admin().Clone(c.Patiently(), fleet)
		if c.OK(err); len(clones) != 1000 || clones[999].Copies != 2 || c.info("golden").CloneCount != 1000 {
			c.Fatalf("got %d clones", len(clones))
		}
		c.check(c.Open("n1", "vm-1000", parent.Model))
	})
}

func TestFirstWriteOfACloneStoresOneBlock(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v := c.clone(c.golden(8*sim.MiB), "web")
		time.Sleep(time.Minute)
		allocated, read := c.allocated(), c.deviceReads()
		v.Write(5*sim.MiB, sim.Pattern(2, ids.BlockSize))
		if got := c.deviceReads() - read; got != 0 {
			c.Errorf("the write read %d bytes", got)
		}
		time.Sleep(time.Minute)
		if stored, grown := c.info("web").StoredBytes, c.allocated()-allocated; stored != 3*ids.BlockSize || grown > 3*32*sim.KiB {
			c.Errorf("three copies store %d bytes, and their disks grew by %d", stored, grown)
		}
		c.check(v)
	})
}

// scribble writes or trims a random range, seldom of whole blocks.
func scribble(ctx context.Context, v *sim.Volume, random *rand.Rand, size int64) error {
	length := 1 + random.Int64N(1<<(8+random.IntN(9)))
	off := random.Int64N(size - length + 1)
	if random.IntN(3) == 0 {
		return v.TryTrim(ctx, off, length)
	}
	return v.TryWrite(ctx, off, sim.Pattern(random.Uint64(), length))
}

func TestPartsOfBlocksAreCompletedFromTheParent(t *testing.T) {
	const size = 4*sim.MiB + 64*sim.KiB + 512
	runLayered(t, 3, func(c layered) {
		parent := c.golden(size)
		v, random := c.clone(parent, "web"), rand.New(rand.NewPCG(1, 1))
		v.Write(4*sim.MiB-100, sim.Pattern(2, 200))
		v.Trim(size-100, 100)
		all := []*sim.Volume{parent, v}
		for round := range 3 {
			for range 100 {
				c.OK(scribble(c.Patiently(), v, random, size))
			}
			all = append(all, c.snapshot(v, fmt.Sprint(round)))
		}
		v.Trim(0, 4*sim.MiB)
		c.check(all...)
	})
}

func TestCloneThatIsShrunkAndRegrownShowsZeros(t *testing.T) {
	const size, kept = 12 * sim.MiB, sim.MiB + 512
	runLayered(t, 3, func(c layered) {
		parent := c.golden(size)
		v := c.clone(parent, "web")
		whole := c.snapshot(v, "whole")
		c.OK(c.tryResize("web", kept))
		v.Model.Trim(kept, size-kept)
		child := c.clone(c.snapshot(v, "small"), "child")
		c.OK(c.tryResize("web", 16*sim.MiB))
		c.OK(c.tryResize("child", size))
		time.Sleep(time.Minute)
		c.check(v, child, whole, parent)
		c.remove(whole)
		c.flatten(v)
		c.flatten(child)
		time.Sleep(time.Minute)
		c.check(v, child)
	})
}

func TestClonesGoAsDeepAsTheLimit(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		parent := c.golden(sim.MiB)
		var v *sim.Volume
		for depth := range int64(catalog.MaxCloneDepth) {
			v = c.clone(parent, fmt.Sprint("v", depth))
			c.OK(c.tryRemove(snapshotName(parent.Name).Volume))
			v.Write(depth*10_000, sim.Pattern(uint64(depth), 6000))
			v.Trim(depth*10_000+100, 4096+depth*100)
			v.Close()
			parent = c.snapshot(v, "s")
		}
		_, err := c.Admin().Clone(c.Patiently(), api.NewClones{Parent: snapshotName(parent.Name), Name: "deeper"})
		c.refused(err, "64 clones deep")
		time.Sleep(time.Minute)
		c.check(v)
		c.flatten(v)
		c.remove(parent)
		if all, _ := c.Admin().AllVolumes(c.Patiently()); len(all) != 1 {
			c.Errorf("%d volumes are kept for the one that is left", len(all))
		}
		c.check(v, c.clone(c.snapshot(v, "flat"), "deeper"))
	})
}

func TestFleetFetchesItsParentOnce(t *testing.T) {
	const size, clones = 2 * sim.MiB, 100
	runLayered(t, 3, func(c layered) {
		parent := c.golden(size)
		_, err := c.Admin().Clone(c.Patiently(), api.NewClones{Parent: snapshotName(parent.Name), Name: "vm", Count: clones})
		c.OK(err)
		time.Sleep(time.Minute)
		for _, n := range c.Nodes() {
			n.Disks[0].SetLatency(time.Millisecond)
		}
		var fleet errgroup.Group
		before, ctx := c.deviceReads(), c.Patiently()
		for i := range int64(clones) {
			v := c.Open("n1", fmt.Sprint("vm-", i+1), parent.Model)
			fleet.Go(func() (err error) {
				// Each has requests of its own size, which overlap the others' only in part.
				for off, step := int64(0), 64*sim.KiB+i*1536; off < size && err == nil; off += step {
					_, err = v.TryRead(ctx, off, min(step, size-off))
				}
				return err
			})
		}
		c.OK(fleet.Wait())
		if fetched := c.deviceReads() - before; fetched < size || fetched > size*12/10 {
			c.Errorf("the disks read %d bytes, for %d", fetched, size)
		}
	})
}

func TestFlattenLosesNoWriteOrTrimOfAnyWriter(t *testing.T) {
	const size = 16 * sim.MiB
	for seed := range uint64(3) {
		runLayered(t, 3, func(c layered) {
			v, random := c.clone(c.golden(size), "web"), rand.New(rand.NewPCG(seed, 1))
			c.OK(c.tryRemove("golden"))
			for _, n := range c.Nodes() {
				n.Disks[0].SetLatency(2 * time.Millisecond)
			}
			writes := uint64(0)
			stop := c.repeatedly(0, func(ctx context.Context, n uint64) error {
				if writes = n; n%(3+4*seed) == 0 {
					v.Close()
					v = v.Via(c.Nodes()[random.IntN(3)].Name)
				}
				return scribble(ctx, v, random, size)
			})
			c.OK(c.tryFlatten(c.Patiently(), "n2", "web", func(api.Progress) { time.Sleep(50 * time.Millisecond) }))
			stop()
			v.Close()
			if all, _ := c.Admin().AllVolumes(c.Patiently()); len(all) != 1 || all[0].Parent != nil || writes < 3 {
				c.Fatalf("after %d writes there is %+v", writes, all)
			}
			c.flatten(v)
			time.Sleep(time.Minute)
			c.check(v)
		}, sim.Seed(seed))
	}
}

func TestInterruptedFlattenIsHarmlessAndCanBeRepeated(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v := c.clone(c.golden(16*sim.MiB), "web")
		v.Trim(sim.MiB, 5*sim.MiB)
		early := c.snapshot(v, "early")
		c.Node("n3").PowerOffAt(2)
		if err := c.tryFlatten(c.Within(time.Minute), "n3", "web", func(api.Progress) {}); err == nil || c.info("web").Parent == nil {
			c.Fatalf("the flatten outlived its node: %v", err)
		}
		v.Write(9*sim.MiB, sim.Pattern(2, 5000))
		c.PowerOn("n3")
		c.AwaitHealthy()
		c.check(v)
		c.flatten(v)
		c.OK(c.tryRemove("golden"))
		time.Sleep(time.Minute)
		c.check(v, early)
		c.rollBack(v, early)
		c.check(v)
	})
}

func TestLostBlockOfADeletedParentIsReportedUntilItsCloneIsFree(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		parent := c.golden(sim.MiB)
		block := parent.Read(8192, ids.BlockSize)
		parent.Close()
		v := c.clone(parent, "web").Via("n2")
		c.OK(c.tryRemove("golden"))
		time.Sleep(time.Minute)
		for _, n := range c.Nodes() {
			n.Disks[0].Rot(block)
		}
		if _, err := v.TryRead(c.Patiently(), 8192, 512); err == nil {
			c.Fatal("a lost block was read")
		}
		r, err := c.Admin().Scrub(c.Patiently())
		if c.OK(err); r.Lost != 1 || r.Losses[0].Unnamed != api.Deleted || !slices.Equal(r.Losses[0].Clones, []string{"web"}) {
			c.Fatalf("the scrub gave %+v", r)
		}
		if problems := c.Admin().Status(c.Context()).Problems; len(problems) != 1 || !strings.Contains(problems[0], "offset 8192") {
			c.Fatalf("the problems are %q", problems)
		}
		c.refused(c.tryFlatten(c.Patiently(), "n1", "web", func(api.Progress) {}), "damaged")

		// This is what the status advises.
		v.Write(8192, sim.Pattern(2, ids.BlockSize))
		c.flatten(v)
		c.AwaitHealthy()
		c.check(v)
	})
}
