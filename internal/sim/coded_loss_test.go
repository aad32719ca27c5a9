package sim_test

import (
	"bytes"
	"math/bits"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/erasure"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/store"
)

// objectsLosing returns an object for each set of shards that some nodes can take with
// them. Groups put their shards in every order, so one loss tries all the sets.
func (c *striped) objectsLosing(nodes []*sim.Node) (objects []ids.Index) {
	seen := map[uint]bool{}
	for index := range ids.Index(ids.GroupsPerPolicy) {
		g, set := c.group(index), uint(0)
		for _, n := range nodes {
			set |= 1 << g.ShardOf(n.DiskID(0))
		}
		if !seen[set] {
			seen[set], objects = true, append(objects, index)
		}
	}
	for set := range uint(1) << c.code.Width() {
		if bits.OnesCount(set) == len(nodes) && !seen[set] {
			c.Fatalf("no object loses shards %b", set)
		}
	}
	return objects
}

func TestCodedVolumeReadsWithoutAnyMShardsAndWaitsWithoutMore(t *testing.T) {
	for _, code := range []catalog.Scheme{code21, code42, {K: 3, M: 3, Cauchy: true}, {K: 6, M: 3}} {
		t.Run(code.String(), func(t *testing.T) {
			runStriped(t, code, 0, func(c *striped) {
				lost, length := c.Nodes()[code.K:], int64(2*code.K*oneBlock)
				objects := c.objectsLosing(lost)
				for _, index := range objects {
					c.v.Write(index.Offset(), sim.Pattern(uint64(index), length))
				}
				// A snapshot needs no quorum, so only the want of shards makes it wait.
				readers := []*sim.Volume{c.v, layered{c.Cluster}.snapshot(c.v, "s")}
				readAll := func() {
					for _, index := range objects {
						readers[0].Read(index.Offset(), length)
						readers[1].Read(index.Offset()+100, length-200)
					}
				}
				for _, n := range lost {
					c.Kill(n.Name)
				}
				readAll()
				c.Kill("n2")
				c.readsWait(readers, objects, length)
				c.PowerOn("n2")
				readAll()
			}, sim.Groups(ids.GroupsPerPolicy))
		})
	}
}

func (c *striped) readsWait(readers []*sim.Volume, objects []ids.Index, length int64) {
	var reads sync.WaitGroup
	ctx := c.Within(2 * time.Second)
	for _, index := range objects {
		for _, v := range readers {
			reads.Go(func() {
				if _, err := v.TryRead(ctx, index.Offset(), length); ctx.Err() == nil {
					c.Errorf("a read of object %d of %s did not wait: %v", index, v.Name, err)
				}
			})
		}
	}
	reads.Wait()
}

func TestCodedCatchUpMovesOnlyTheStripesThatChanged(t *testing.T) {
	runStriped(t, code32, 0, func(c *striped) {
		const objects, writes = 2, 10
		c.fill(c.v, 2, objects, ids.ObjectSize)
		c.Kill("n5")
		for i := range int64(writes) {
			c.v.Write(i*objects*ids.ObjectSize/writes+512, sim.Pattern(3, 512))
			c.v.Write(i*objects*ids.ObjectSize/writes, sim.Pattern(4, 512))
		}
		// Until the mark has passed the last write, its stripe is fetched twice: once for the undo.
		time.Sleep(3 * time.Second)
		c.PowerOn("n5")
		c.healed(c.v)
		// K shards send each stale stripe, and 8 bytes for each of the others.
		if moved, most := c.fetched(), int64(writes*3*oneBlock+objects*8*(1024+3)); moved == 0 || moved > most {
			c.Errorf("%d bytes were fetched, and %d would do", moved, most)
		}
	})
}

func TestCodedShardsMoveToAddedDisksAndOffDrainedOnes(t *testing.T) {
	runStriped(t, code21, 0, func(c *striped) {
		c.fill(c.v, 2, 8, 64*sim.KiB)
		finish := c.guest(c.v, 8)
		c.Node("n2").AddDisk()
		c.Stop("n2")
		c.PowerOn("n2")
		c.AddNode()
		c.drain(api.Member{Node: "n3"})
		finish(longestStall)
		c.healed(c.v)
		c.OK(c.Admin().Remove(c.Patiently(), api.Member{Node: "n3"}))
		c.Kill("n3")
		c.Kill("n2")
		c.readBack(c.v, 8, 64*sim.KiB)
	})
}

func TestCodedZoneNeverHoldsTwoShardsOfAGroup(t *testing.T) {
	runStriped(t, code21, 1, func(c *striped) {
		c.Node("n2").AddDisk()
		c.Node("n3").AddDisk()
		for _, name := range []string{"n2", "n3"} {
			c.Stop(name)
			c.PowerOn(name)
		}
		c.AwaitHealthy()
		// Many groups now have to replace two disks at once.
		state := c.State()
		for _, name := range []string{"n2", "n3"} {
			c.OK(c.Node("n1").Parts().Consensus.Propose(c.Patiently(), catalog.SetMode{Disk: c.Node(name).DiskID(0), Mode: catalog.Draining}))
		}
		c.Await("the drains", func() bool {
			if state != c.State() {
				state = c.State()
				c.checkZones(state)
			}
			return c.status().AtRest()
		})
		c.healed(c.v)
	})
}

func (c *striped) checkZones(s *catalog.State) {
	for id, g := range s.Groups() {
		shards := map[ids.Node]ids.Shard{}
		for _, disk := range slices.Concat(g.InSync, g.Home) {
			node := s.Disks[disk].Node
			if other, has := shards[node]; has && other != g.ShardOf(disk) {
				c.Fatalf("%s has two shards of group %v: %+v", s.Nodes[node].Name, id, g)
			}
			shards[node] = g.ShardOf(disk)
		}
	}
}

func TestCodedRebuildCarriesTheUndoOfAnUnsettledWrite(t *testing.T) {
	runStriped(t, code22, 1, func(c *striped) {
		c.rebuildAfter(time.Second)
		old := c.v.Read(0, prefilled-oneBlock)
		written, gateway := c.tear(0, 1)
		lost := []*sim.Node{c.home(2), c.home(3)}
		for _, n := range lost {
			c.PowerOff(n.Name)
		}
		c.PowerOn(gateway.Name)
		var rebuilt int
		c.Await("the rebuild", func() bool {
			rebuilt = slices.Index(c.group(0).Home, gateway.DiskID(0))
			return rebuilt >= 0 && c.stat(rebuilt).Version == c.stat(0).Version
		})
		if !c.stat(rebuilt).Undo {
			c.Fatal("the rebuilt shard has no undo")
		}
		c.checkUndo(rebuilt, old)
		if got := c.v.Via(gateway.Name).Read(0, prefilled); !bytes.Equal(got[oneBlock:][:oneBlock], written) {
			c.Error("a write that K shards had was not completed")
		}
	})
}

// checkUndo ends the test unless a shard's undo leads back to the first stripe of old.
func (c *striped) checkUndo(shard int, old []byte) {
	want := slices.Collect(slices.Chunk(make([]byte, c.code.Width()*oneBlock), oneBlock))
	for i := range c.code.K {
		copy(want[i], old[i*oneBlock:])
	}
	c.OK(erasure.For(c.code.K, c.code.M, c.code.Cauchy).Encode(want))
	s, key := c.stored(shard)
	r := store.Read{Key: key, Undo: true, Into: make([]byte, oneBlock)}
	if _, err := s.Read(r); err != nil || !bytes.Equal(r.Into, want[shard]) {
		c.Fatalf("the undo of shard %d is not what the write replaced (error %v)", shard, err)
	}
}

func TestCodedRecoverWithTooFewShardsKeepsWhatIsLeftAndInventsNothing(t *testing.T) {
	runStriped(t, code21, 0, func(c *striped) {
		survivor := c.home(0)
		c.v.Close()
		c.AwaitHealthy()
		for _, n := range []*sim.Node{c.home(1), c.home(2)} {
			c.PowerOff(n.Name)
		}
		_, err := c.Admin().Recover(c.Patiently())
		c.OK(err)
		c.AddNode()
		c.AddNode()
		c.Await("new shards", func() bool { return len(c.group(0).InSync) == 3 })
		v := c.v.Via(survivor.Name)
		v.Read(0, oneBlock)
		c.unreadable(v, oneBlock)
		c.unreadable(v, prefilled)
		v.Write(0, sim.Pattern(2, prefilled))
		v.Read(0, prefilled)
	})
}

func TestCodedReadAfterALullDoesNotWaitForADeadShard(t *testing.T) {
	runStriped(t, code22, 1, func(c *striped) {
		c.moveGateway(c.outsider())
		c.Kill(c.home(0).Name)
		c.Kill(c.home(1).Name)
		time.Sleep(20 * time.Second) // No disk has a lease any more.
		_, err := c.v.TryRead(c.Within(longestStall), 0, prefilled)
		c.OK(err)
	})
}
