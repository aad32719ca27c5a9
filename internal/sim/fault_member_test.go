package sim_test

import (
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

func (c scene) setMode(m api.Member, mode api.State, on bool) error {
	return c.Admin().SetMode(c.Patiently(), api.ModeChange{Member: m, Mode: mode, On: on})
}

func (c scene) remove(m api.Member) error { return c.Admin().Remove(c.Patiently(), m) }

// drain returns once a node or a disk holds nothing.
func (c scene) drain(m api.Member) {
	c.Helper()
	c.OK(c.setMode(m, api.Draining, true))
	c.Await("the drain", func() bool {
		drain, err := c.Admin().Drain(c.Context(), m)
		return err == nil && drain.Done
	})
}

// stored counts the copies of a volume's objects on the disks that are open.
func (c scene) stored(v *sim.Volume) (copies int) {
	for id := range c.State().Disks {
		if s := c.Store(id); s != nil {
			copies += len(s.Keys(c.Ref(v.Name).Volume))
		}
	}
	return copies
}

func TestF11LastGoodCopyCannotBeRemovedOrDrained(t *testing.T) {
	play(t, 4, func(c scene) {
		single, safe := c.CreateCopies("single", 4*sim.MiB, 1), c.filled("safe", 8)
		single.Write(0, sim.Pattern(1, 8192))
		single.Close()
		safe.Close()
		name := c.holders(single, 0)[0].Name
		members := []api.Member{{Node: name}, {Disk: name + ":/disk1"}}
		for _, m := range members {
			c.refused(c.remove(m), `parts of volume "single"`, "Drain it first")
		}
		c.PowerOff(name)
		c.Await("the node to be ejected", func() bool { return !c.State().Up(c.Node(name).DiskID(0)) })
		for _, m := range members {
			c.refused(c.remove(m), `parts of volume "single"`)
			c.refused(c.setMode(m, api.Draining, true), `last good copy of parts of volume "single"`)
		}
		c.PowerOn(name)
		c.healed(single, safe)
	})
}

func TestF11StaleCopiesDoNotMakeARemovalSafe(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 4)
		c.refused(c.setMode(api.Member{Node: "n2"}, api.Draining, true), `too few for volume "a"`, "Add a node first")
		c.Node("n3").Disks[0].Hang()
		c.fill(v, 2, 4, 512)
		c.refused(c.remove(api.Member{Node: "n2"}), `volume "a"`)
		c.Node("n3").Disks[0].Release()
		c.healed(v)
	})
}

func TestNodesAndDisksComeAndGoUnderAGuest(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("a", 128*sim.MiB).Via("n3")
		c.fill(v, 1, 32, 64*sim.KiB)
		finish := c.guest(v, 32)
		settled := func() {
			c.AwaitHealthy()
			c.Await("the old copies to be freed", func() bool { return c.stored(v) == 3*32 })
		}
		n4 := c.AddNode()
		settled()
		c.Stop("n4")
		n4.AddDisk()
		c.PowerOn("n4")
		settled()
		for _, m := range []api.Member{{Disk: "n4:/disk1"}, {Node: "n1"}} {
			c.drain(m)
			c.says(api.OK)
			c.OK(c.remove(m))
			settled()
		}
		finish(longestStall)
		c.healed(v)
		if status := c.status(); len(status.Nodes) != 3 || len(c.State().Disks) != 3 {
			c.Errorf("the cluster has %+v", status.Nodes)
		}
	})
}

func TestMaintenanceHoldsOffARebuildUntilItEnds(t *testing.T) {
	play(t, 4, func(c scene) {
		c.rebuildAfter(2 * time.Second)
		v, n4 := c.filled("a", 16), api.Member{Node: "n4"}
		c.OK(c.setMode(n4, api.Maintenance, true))
		c.Stop("n4")
		c.fill(v, 2, 16, 512)
		time.Sleep(40 * time.Second)
		c.says(api.Degraded, "node n4 is down for maintenance")
		if c.fetched() != 0 {
			c.Fatal("a rebuild began")
		}
		c.OK(c.setMode(n4, api.Maintenance, false))
		c.awaitRebuilt()
		c.PowerOn("n4")
		c.healed(v)
	})
}

func TestLostVotersAreReplaced(t *testing.T) {
	play(t, 7, func(c scene) {
		c.rebuildAfter(2 * time.Second)
		v := c.Create("a", 32*sim.MiB).Via("n7")
		c.fill(v, 1, 8, 8192)
		for range 3 { // Of the first five voters, that leaves no majority.
			nodes := c.status().Nodes
			c.PowerOff(nodes[slices.IndexFunc(nodes, func(n api.Node) bool { return n.Voter && n.State == api.Up })].Name)
			c.Await("its vote to pass on", func() bool {
				s := c.status()
				return s.Quorum && s.Moving.Groups == 0 && !slices.ContainsFunc(s.Nodes, func(n api.Node) bool { return n.Voter && n.State == api.Down })
			})
		}
		c.fill(v, 2, 8, 512)
		c.CheckEveryCopy(v)
	})
}

func TestF10NodeReturnsAtANewAddress(t *testing.T) {
	play(t, 3, func(c scene) {
		v, n := c.filled("a", 4), c.Node("n3")
		c.Kill("n3")
		c.fill(v, 2, 4, ids.BlockSize)
		n.Config.Address = "elsewhere:7421"
		c.PowerOn("n3")
		c.healed(v)
		if got := c.status().Nodes[2]; got.Address != n.Config.Address || c.fetched() != 4*ids.BlockSize {
			c.Errorf("the node is %+v, and fetched %d bytes", got, c.fetched())
		}
	})
}

func TestF10WipedNodeGetsItsNameOnlyOnceTheOldIsRemoved(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 4)
		c.Kill("n3")
		wiped := c.NewNode()
		c.Stop(wiped.Name)
		wiped.System, wiped.Config.Name, wiped.Config.Address = fakedisk.New(1), "n3", "n3:7420"
		c.PowerOn(wiped.Name)
		token, err := c.Admin().Token(c.Patiently(), api.TokenRequest{TTLSeconds: 600})
		c.OK(err)
		c.refused(wiped.Daemon().Join(c.Patiently(), token.Token), `"n3"`, "kelpie node remove")
		c.fill(v, 2, 4, 512)
		c.OK(c.remove(api.Member{Node: "n3"}))
		c.OK(wiped.Daemon().Join(c.Patiently(), token.Token))
		c.healed(v)
	})
}

func TestF10UnmountedDiskIsNotAnEmptyOne(t *testing.T) {
	play(t, 3, func(c scene) {
		v, _ := c.written(1)
		n := c.holders(v, 1)[0]
		v.Close()
		c.Stop(n.Name)
		mounted := n.Disks[0]
		n.Disks[0] = fakedisk.New(1)
		c.PowerOn(n.Name)
		read := c.readWaits(v.Via(c.follower(n.Name).Name), 4*sim.MiB)
		c.says(api.Unavailable, "disk "+n.Name+":/disk1 is down", "mount")
		if n.Disks[0].Allocated() != 0 {
			c.Error("the mount point was written to")
		}
		c.Stop(n.Name)
		n.Disks[0] = mounted
		c.PowerOn(n.Name)
		c.OK(read())
		c.healed(v)
	})
}

func TestF10DisksSwappedBetweenNodesAreRefused(t *testing.T) {
	play(t, 3, func(c scene) {
		v, n2, n3 := c.filled("a", 8), c.Node("n2"), c.Node("n3")
		c.Stop("n2")
		c.Stop("n3")
		n2.Disks[0], n3.Disks[0] = n3.Disks[0], n2.Disks[0]
		c.refused(n3.Start(), "/disk1", "another node")
		n2.Disks[0], n3.Disks[0] = n3.Disks[0], n2.Disks[0]
		c.PowerOn("n2")
		c.PowerOn("n3")
		c.healed(v)
	})
}

func TestF10DiskOfAnotherClusterIsRefused(t *testing.T) {
	play(t, 3, func(c scene) {
		v, n, stranger := c.filled("a", 4), c.Node("n3"), c.NewNode()
		c.OK(stranger.Daemon().Init(c.Patiently()))
		c.Stop(stranger.Name)
		c.Stop("n3")
		own, writes := n.Disks[0], stranger.Disks[0].Writes()
		n.Disks[0] = stranger.Disks[0]
		c.refused(n.Start(), "/disk1", "another cluster")
		if stranger.Disks[0].Writes() != writes {
			c.Error("the other cluster's disk was written to")
		}
		n.Disks[0] = own
		c.PowerOn("n3")
		c.healed(v)
	})
}
