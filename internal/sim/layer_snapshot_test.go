package sim_test

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// changeHistory takes, deletes and rolls back to snapshots of v, whose snapshots a
// and b exist. It returns all that can be read afterwards.
func (c layered) changeHistory(v, a, b *sim.Volume) []*sim.Volume {
	c.Helper()
	c.fill(v, 3, 3*sim.MiB, 2*sim.MiB)
	v.Trim(7*sim.MiB, 2*sim.MiB)
	later := c.snapshot(v, "later")
	c.remove(b)
	c.fill(v, 4, 9*sim.MiB, sim.MiB)
	c.rollBack(v, a)
	v.Write(4*sim.MiB-700, sim.Pattern(5, 9000))
	v.Close()
	return []*sim.Volume{v, a, later}
}

func (c layered) withHistory() (v, a, b *sim.Volume) {
	c.Helper()
	v = c.Create("db", 16*sim.MiB)
	c.fill(v, 1, 0, 16*sim.MiB)
	a = c.snapshot(v, "a")
	c.fill(v, 2, 2*sim.MiB, 4*sim.MiB)
	return v, a, c.snapshot(v, "b")
}

func TestSnapshotsChangedWhileANodeIsAwayAreEqualOnEveryCopy(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v, a, b := c.withHistory()
		c.PowerOff("n3")
		all := c.changeHistory(v, a, b)
		c.PowerOn("n3")
		c.AwaitHealthy()
		c.check(all...)
		time.Sleep(time.Minute) // The disks drop what nothing shows any more.
		c.check(all...)
		if r, err := c.Admin().Scrub(c.Patiently()); err != nil || r.Repaired != 0 || r.Lost != 0 {
			c.Errorf("the scrub gave %+v, %v", r, err)
		}
	})
}

func TestSnapshotsChangedDuringARebuildAreEqualOnEveryCopy(t *testing.T) {
	runLayered(t, 4, func(c layered) {
		v, a, b := c.withHistory()
		// A few objects could all be fetched at once. These make the rebuild last.
		filler := c.Create("filler", sim.GiB)
		for i := range ids.Index(256) {
			filler.Write(i.Offset(), sim.Pattern(uint64(i), 64*sim.KiB))
		}
		_, err := c.Admin().Set(c.Patiently(), api.SettingsChange{RebuildAfterSeconds: new(1.0), RecoveryRate: new(int64(256 * sim.KiB))})
		c.OK(err)
		c.PowerOff("n4")
		fetched := func() (bytes int64) {
			for _, n := range c.Nodes()[:3] {
				bytes += n.Parts().Recovery.Progress().Fetched
			}
			return bytes
		}
		c.Await("the rebuild", func() bool { return fetched() > 0 })
		all := c.changeHistory(v, a, b)
		if c.Admin().Status(c.Context()).Moving.Groups == 0 {
			c.Fatal("the rebuild ended too soon to test anything")
		}
		c.Await("the rebuild's end", func() bool { return c.Admin().Status(c.Context()).Moving.Groups == 0 })
		c.check(all...)
	})
}

func TestThousandSnapshotsAddNothingToARead(t *testing.T) {
	const blocks = 1000
	runLayered(t, 3, func(c layered) {
		// The cost is what the devices read, and the time of the calls on a slow network.
		cost := func(v *sim.Volume) (int64, time.Duration) {
			v.Close()
			time.Sleep(time.Minute)
			reader := v.Via("n2")
			defer reader.Close()
			reader.Read(0, blocks*ids.BlockSize)
			before, began := c.deviceReads(), time.Now()
			for i := range int64(blocks) {
				reader.Read(i*ids.BlockSize, ids.BlockSize)
			}
			return c.deviceReads() - before, time.Since(began)
		}
		c.Net.SetLatency(time.Millisecond, time.Millisecond)
		plain, deep := c.Create("plain", 4*sim.MiB), c.Create("deep", 4*sim.MiB)
		c.fill(plain, 1, 0, 4*sim.MiB)
		c.fill(deep, 1, 0, 4*sim.MiB)
		for i := range int64(blocks) {
			c.OK(c.trySnapshot(c.Patiently(), "n1", fmt.Sprint("deep@", i)))
			deep.Write(i*ids.BlockSize, sim.Pattern(uint64(i), ids.BlockSize))
		}
		for _, n := range c.Nodes() {
			n.Disks[0].SetLatency(100 * time.Microsecond)
		}
		plainBytes, plainTime := cost(plain)
		deepBytes, deepTime := cost(deep)
		if plainBytes == 0 || deepBytes*8 > plainBytes*10 || deepTime*8 > plainTime*10 {
			c.Errorf("with snapshots the devices read %d bytes in %v, and without %d in %v", deepBytes, deepTime, plainBytes, plainTime)
		}
	})
}

func TestWhatIsInUseIsNotDestroyed(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v, a, b := c.withHistory()
		v.Close()
		user := v.Via("n3")
		user.Read(0, 512)
		for range 2 { // First it only has the volume open, and then it is the writer.
			named := `"db" is in use by ` + user.Client.Name + " on node n3"
			c.refused(c.tryRemove("db"), named)
			c.refused(c.tryResize("db", sim.MiB), named)
			c.refused(c.Admin().RollBack(c.Patiently(), snapshotName("db@a")), named)
			user.Write(0, sim.Pattern(9, 512))
		}
		reader := a.Via("n2")
		reader.Read(0, 512)
		c.remove(b)
		user.Close()
		named := "db@a is in use by " + reader.Client.Name + " on node n2"
		c.refused(c.tryRemove("db@a"), named)
		c.refused(c.tryRemove("db"), named)
		c.check(v, a)
		c.rollBack(v, a)
		reader.Read(0, 4*sim.MiB)
		reader.Close()
		c.remove(v)
	})
}

func TestRollbackWaitsForAFencedWritersLastWrites(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v, a, _ := c.withHistory()
		v.Close()
		lost := v.Via("n3")
		lost.Write(0, sim.Pattern(7, 8192))
		c.PowerOff("n3")
		c.Await("the writer to lapse", func() bool { return c.State().Volume(c.Ref("db").Volume).Writer == nil })
		c.rollBack(v, a)
		c.PowerOn("n3")
		c.AwaitHealthy()
		c.check(v)
	})
}

// counter writes rising numbers, one at a time, to the first block of each object
// of some volumes in turn. At any one instant, the blocks hold the last few numbers.
type counter struct {
	volumes []*sim.Volume
	done    atomic.Uint64
	longest time.Duration
}

const counterObjects = 3

func (c layered) newCounter(gateways ...string) *counter {
	k := &counter{}
	for i, gateway := range gateways {
		k.volumes = append(k.volumes, c.Create(fmt.Sprint("v", i), counterObjects*ids.ObjectSize).Via(gateway))
	}
	for n := range 2 * k.blocks() {
		c.OK(k.step(c.Patiently(), n))
	}
	k.longest = 0
	return k
}

func (k *counter) blocks() uint64 { return uint64(len(k.volumes)) * counterObjects }

func (k *counter) step(ctx context.Context, _ uint64) error {
	n, began, block := k.done.Load()+1, time.Now(), make([]byte, ids.BlockSize)
	binary.BigEndian.PutUint64(block, n)
	err := k.volumes[n%uint64(len(k.volumes))].TryWrite(ctx, ids.Index(n%k.blocks()/uint64(len(k.volumes))).Offset(), block)
	k.longest = max(k.longest, time.Since(began))
	k.done.Store(n)
	return err
}

func (k *counter) exports(snapshot string) (exports []string) {
	for _, v := range k.volumes {
		exports = append(exports, v.Name+"@"+snapshot)
	}
	return exports
}

// instant returns the last number in some snapshots, which must be of one instant
// and equal on every copy.
func (c layered) instant(exports []string) uint64 {
	c.Helper()
	var numbers []uint64
	for _, export := range exports {
		snapshot := c.Open("n2", export, new(sim.Model))
		for i := range ids.Index(counterObjects) {
			block := make([]byte, ids.BlockSize)
			c.OK(snapshot.Do(c.Patiently(), func(ctx context.Context, d nbd.Device) error { return d.Read(ctx, block, i.Offset()) }))
			snapshot.Model.Write(i.Offset(), block)
			numbers = append(numbers, binary.BigEndian.Uint64(block))
		}
		snapshot.Close()
		c.CheckEveryCopy(snapshot)
	}
	last := slices.Max(numbers)
	if last-slices.Min(numbers) >= uint64(len(numbers)) {
		c.Fatalf("%v hold the writes %v, which were never there together", exports, numbers)
	}
	return last
}

func TestSnapshotsOfBusyWritersAreOfOneInstant(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		c.Net.SetLatency(100*time.Microsecond, 3*time.Millisecond)
		k := c.newCounter("n1", "n2")
		stop := c.repeatedly(0, k.step)
		var spans [20]struct{ before, after uint64 }
		for i := range spans {
			time.Sleep(time.Duration(10+i) * time.Millisecond)
			spans[i].before = k.done.Load()
			c.OK(c.trySnapshot(c.Patiently(), c.Nodes()[i%3].Name, k.exports(fmt.Sprint(i))...))
			spans[i].after = k.done.Load() + 1 // One more may have been in flight.
		}
		stop()
		for i, span := range spans {
			if at := c.instant(k.exports(fmt.Sprint(i))); at < span.before || at > span.after {
				c.Errorf("snapshot %d ends with write %d, and was taken between %d and %d", i, at, span.before, span.after)
			}
		}
		if k.longest > 100*time.Millisecond {
			c.Errorf("a write was held for %v", k.longest)
		}
		c.check(k.volumes...)
	})
}

func TestDeathDuringASnapshotLeavesItWholeOrAbsent(t *testing.T) {
	for _, victim := range []string{"coordinator", "leader", "both in one"} {
		t.Run(victim, func(t *testing.T) {
			runLayered(t, 4, func(c layered) {
				c.Net.SetLatency(time.Millisecond, time.Millisecond)
				outcomes := map[bool]int{}
				for delay := 500 * time.Microsecond; delay < 20*time.Millisecond; delay += 1500 * time.Microsecond {
					outcomes[c.dieDuringSnapshot(victim, delay)]++
				}
				if outcomes[true] == 0 || victim != "leader" && outcomes[false] == 0 {
					c.Errorf("the deaths did not span the snapshot: taken or not, %v", outcomes)
				}
			})
		})
	}
}

// dieDuringSnapshot cuts a node's power some time into a snapshot of two busy
// volumes, and reports whether that was taken.
func (c layered) dieDuringSnapshot(victim string, delay time.Duration) (taken bool) {
	leader := c.Leader()
	others := slices.DeleteFunc(slices.Clone(c.Nodes()), func(n *sim.Node) bool { return n == leader })
	coordinator, dead := others[2], leader
	switch victim {
	case "coordinator":
		dead = coordinator
	case "both in one":
		coordinator = leader
	}
	k := c.newCounter(others[0].Name, others[1].Name)
	stop, answer, ctx := c.repeatedly(20*time.Millisecond, k.step), make(chan error, 1), c.Patiently()
	go func() { answer <- c.trySnapshot(ctx, coordinator.Name, k.exports("s")...) }()
	time.Sleep(delay)
	c.PowerOff(dead.Name)
	err, before := <-answer, k.done.Load()
	c.Await("writes to go on", func() bool { return k.done.Load() > before+k.blocks() })
	stop()
	c.PowerOn(dead.Name)
	c.AwaitHealthy()

	counts := []int{c.info("v0").SnapshotCount, c.info("v1").SnapshotCount}
	if taken = counts[0] == 1; counts[0] != counts[1] || err == nil && !taken || k.longest > 3*time.Second {
		c.Fatalf("after %v: the answer was %v, the volumes have %v snapshots, and a write took %v", delay, err, counts, k.longest)
	}
	if taken {
		c.instant(k.exports("s"))
	}
	for _, v := range k.volumes {
		c.CheckEveryCopy(v)
		c.remove(v)
	}
	return taken
}
