package sim_test

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
)

// reopen restarts a node, which then has no block map in memory.
func (c layered) reopen(n *sim.Node) {
	c.Stop(n.Name)
	c.PowerOn(n.Name)
	c.AwaitHealthy()
}

func spoilMaps(n *sim.Node) {
	for slot := range int64(8) {
		n.Disks[0].Spoil(n.Config.Disks[0].Path+"/maps", slot*12*sim.KiB)
	}
}

func TestFlattenDoesNotTakeAnUnreadableMapForData(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v := c.clone(c.golden(4*sim.MiB), "web")
		v.Write(0, sim.Pattern(7, 4*sim.KiB))
		v.Close()
		c.reopen(c.Node("n2"))
		spoilMaps(c.Node("n2"))
		c.OK(c.tryFlatten(c.Patiently(), "n2", "web", func(api.Progress) {}))
		v.Via("n1").Read(0, 4*sim.MiB)
	})
}

func TestCatchUpKeepsAFrozenLayerThatItsSourceHasLost(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v := c.CreateCopies("a", 4*sim.MiB, 2)
		v.Write(0, sim.Pattern(7, 64*sim.KiB))
		v.Close()
		c.snapshot(v, "s").Close()
		volume := c.State().Volume(c.Ref("a").Volume)
		key := store.Key{Volume: volume.ID, Group: volume.Group(0)}
		holder := func(i int) *sim.Node {
			state := c.State()
			return c.Node(state.Nodes[state.Disks[state.Group(key.Group).Home[i]].Node].Name)
		}
		source, returning := holder(0), holder(1)
		c.reopen(source)
		c.Stop(returning.Name)
		c.Await("the ejection", func() bool { return len(c.State().Group(key.Group).InSync) == 1 })
		spoilMaps(source)
		_, bad, err := c.Store(source.DiskID(0)).Verify(key, volume.Chain[0].First)
		if err != nil || bad.Empty() {
			t.Fatalf("the source's map is still good (error: %v)", err)
		}
		c.PowerOn(returning.Name)
		time.Sleep(time.Minute)
		v.Via("n1").Read(0, 64*sim.KiB)
	})
}
