package sim_test

import (
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/volume"
)

func TestCodedSnapshotsOutlastACatchUpAndArePruned(t *testing.T) {
	runStriped(t, code32, 0, func(c *striped) {
		const stripe = 3 * oneBlock
		l := layered{c.Cluster}
		first := l.snapshot(c.v, "first")
		c.Kill("n5")
		c.v.Write(stripe+5000, sim.Pattern(2, 100))
		c.v.Trim(4*stripe, 2*stripe)
		second := l.snapshot(c.v, "second")
		c.v.Write(0, sim.Pattern(3, 2*stripe))
		c.PowerOn("n5")
		c.healed(c.v, first, second)

		var got []volume.Range
		for r, err := range c.Node("n1").Parts().Gateway.Ranges(c.Patiently(), c.Ref(second.Name), c.Ref(first.Name).Layer) {
			c.OK(err)
			got = append(got, r)
		}
		if want := []volume.Range{{Offset: stripe, Length: stripe}, {Offset: 4 * stripe, Length: 2 * stripe, Zero: true}}; !slices.Equal(got, want) {
			c.Errorf("the changes are %+v, and should be %+v", got, want)
		}

		l.rollBack(c.v, second)
		l.remove(first)
		l.remove(second)
		c.awaitStripes(prefilled/stripe - 2)
		c.healed(c.v)
	})
}

func TestCodedClonesChangePolicyAndAreFlattened(t *testing.T) {
	runLayered(t, 5, func(c layered) {
		v := c.CreateWith("a", 5*sim.MiB+512, code32)
		v.Write(4*sim.MiB-50*sim.KiB, sim.Pattern(1, 100*sim.KiB))
		v.Write(5*sim.MiB, sim.Pattern(2, 512))
		all := []*sim.Volume{v}
		for i, scheme := range []catalog.Scheme{{Copies: 2}, code21, code32} {
			parent := c.snapshot(v, "s")
			v = c.Open("n1", v.Name+"a", parent.Model.Clone())
			_, err := c.Admin().Clone(c.Patiently(), api.NewClones{Parent: snapshotName(parent.Name), Name: v.Name, Scheme: spelling.Of(scheme)})
			c.OK(err)
			v.Write(4*sim.MiB-int64(i)*9000-100, sim.Pattern(uint64(3+i), 1000))
			v.Trim(4*sim.MiB+int64(i)*9000+2000, 5000)
			all = append(all, v)
		}
		c.Kill("n5")
		c.check(all...)
		c.flatten(v)
		c.PowerOn("n5")
		c.AwaitHealthy()
		if origin := c.State().View(c.Ref(v.Name)).Origin; origin.Volume != 0 {
			c.Errorf("the flattened clone still has the origin %v", origin)
		}
		c.check(all...)
	})
}

func TestCodedShardGetsBackWhatItPrunedUnderAWriteThatWasTakenBack(t *testing.T) {
	runStriped(t, code22, 1, func(c *striped) {
		l := layered{c.Cluster}
		l.remove(l.snapshot(c.v, "s"))
		_, gateway := c.tear(0)
		s, key := c.stored(0)
		c.Net.Isolate(c.home(0).Name)
		c.PowerOn(gateway.Name)
		c.v = c.v.Via(gateway.Name)
		c.Await("the next writer", func() bool { return c.v.TryWrite(c.Patiently(), sim.MiB, sim.Pattern(3, 512)) == nil })
		// The writer's mark reaches the disk, and the catalog does not.
		s.SetMark(key.Volume, c.stat(1).Version)
		c.Await("the pruning", func() bool {
			sums, err := s.Sums(key, c.stat(0).Layers[0].ID)
			return err == nil && sums[0].Kind() == store.Absent
		})
		c.Net.HealAll()
		c.healed(c.v)
	})
}

// The rebuild takes several times as long as an object may stay locked.
func TestF32CodedObjectWithHundredsOfLayersIsRebuilt(t *testing.T) {
	runLayered(t, 4, func(l layered) {
		c := scene(l)
		const layers = 200
		v := c.CreateWith("a", 4*sim.MiB, code21)
		for i := range int64(layers) { // A log that grows, and a backup that keeps no snapshot.
			v.Write(i*8192, sim.Pattern(uint64(i), 8192))
			c.OK(l.trySnapshot(c.Patiently(), "n1", "a@s"))
			c.OK(l.tryRemove("a@s"))
		}
		v.Close()
		c.checkpointed()
		victim := c.holders(v, 0)[0]
		c.PowerOff(victim.Name)
		for _, n := range c.Nodes() {
			n.Disks[0].SetLatency(100 * time.Millisecond)
		}
		time.Sleep(10 * time.Second)
		c.OK(c.Admin().Remove(c.Patiently(), api.Member{Node: victim.Name}))
		c.Await("the shard to be rebuilt", func() bool { return len(c.holders(v, 0)) == 3 })
		for _, n := range c.Nodes() {
			n.Disks[0].SetLatency(0)
		}
		c.healed(v)
	})
}
