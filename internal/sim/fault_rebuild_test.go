package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// catchUp starts a node, and returns its traffic until all copies agree.
func (c scene) catchUp(name string, v *sim.Volume) int64 {
	sent, received := c.Net.Traffic(name)
	c.PowerOn(name)
	c.healed(v)
	nowSent, nowReceived := c.Net.Traffic(name)
	c.Logf("%s sent %d bytes and received %d", name, nowSent-sent, nowReceived-received)
	return nowSent + nowReceived - sent - received
}

func TestF3ReturningNodeFetchesWhatItMissedAndRevivesNothing(t *testing.T) {
	play(t, 3, func(c scene) {
		v, deleted := c.Create("a", 2*sim.GiB), c.filled("b", 4)
		c.fill(v, 1, 12, 4*sim.MiB)
		deleted.Close()
		c.PowerOff("n3")
		c.fill(v, 2, 10, 2*sim.MiB)
		v.Trim(40*sim.MiB, 5*sim.MiB+512)
		gone := c.Ref("b").Volume
		c.OK(c.Admin().DeleteVolume(c.Patiently(), api.VolumeName{Name: "b"}))
		c.says(api.Degraded, "node n3 is down", "some parts have 2 of 3 copies")

		if wire := c.catchUp("n3", v); wire < 20*sim.MiB || wire > 22*sim.MiB {
			c.Errorf("missing 20 MiB cost %d bytes on the wire", wire)
		}
		v.Via("n3").Read(40*sim.MiB, 8*sim.MiB)
		c.Await("the deleted volume to go", func() bool { return len(c.Store(c.Node("n3").DiskID(0)).Keys(gone)) == 0 })
	})
}

func TestF3ScatteredWritesCostLittleMoreThanThemselves(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("a", 2*sim.GiB)
		c.fill(v, 1, 200, 96*sim.KiB) // Whole objects would cost 19 MiB.
		c.Kill("n3")
		for i := range ids.Index(200) {
			v.Write(i.Offset()+int64(i%24)*ids.BlockSize, sim.Pattern(uint64(i), ids.BlockSize))
		}
		if wire := c.catchUp("n3", v); wire > 4*sim.MiB {
			c.Errorf("missing 200 blocks cost %d bytes on the wire", wire)
		}
	})
}

// rebuilding returns a volume with 6 MiB, whose copies on the last node are being
// rebuilt at a rate.
func (c scene) rebuilding(copies int, rate int64) *sim.Volume {
	c.set(api.SettingsChange{RebuildAfterSeconds: new(2.0), RecoveryRate: &rate})
	v := c.CreateCopies("a", 384*4*sim.MiB, copies)
	c.fill(v, 1, 384, 16*sim.KiB)
	c.PowerOff(c.Nodes()[len(c.Nodes())-1].Name)
	c.Await("the rebuild to begin", func() bool { return c.fetched() > 0 })
	return v
}

func (c scene) awaitRebuilt() {
	c.Helper()
	c.Await("the rebuild to end", func() bool { return c.status().Moving.Groups == 0 })
}

func TestF4RebuildOutlivesItsSourceUnderAGuest(t *testing.T) {
	// Of three copies one is left, and writes wait for a second, whatever the rate.
	for copies, limit := range map[int]time.Duration{3: 10 * time.Second, 4: longestStall} {
		t.Run(fmt.Sprint(copies, " copies"), func(t *testing.T) {
			play(t, copies+2, func(c scene) {
				v := c.rebuilding(copies, 32*sim.KiB)
				finish := c.guest(v, 384)
				c.says(api.Degraded, "is down", "They are being rebuilt")
				c.PowerOff("n4")
				time.Sleep(10 * time.Second)
				c.says(api.Degraded, "node n4 is down")
				c.set(api.SettingsChange{RecoveryRate: new(int64(0))})
				c.awaitRebuilt()
				finish(limit)
				c.CheckEveryCopy(v)
			})
		})
	}
}

func TestF4StatusShowsProgressAndTimeLeft(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.rebuilding(3, 32*sim.KiB)
		began := time.Now()
		time.Sleep(10 * time.Second)
		early, fetched := c.status().Moving, c.fetched()
		time.Sleep(10 * time.Second)
		later := c.status().Moving
		c.awaitRebuilt()
		took, moved := time.Since(began)-10*time.Second, c.fetched()-fetched
		near := func(said, was int64) bool { return was/2 <= said && said <= 2*was }
		if later.Groups >= early.Groups || !near(early.SecondsLeft, int64(took.Seconds())) || !near(early.BytesLeft, moved) {
			c.Errorf("status said %+v and then %+v, but %d bytes took %v", early, later, moved, took)
		}
		c.CheckEveryCopy(v)
	})
}

func TestRecoveryKeepsToItsRateUntilThatIsLifted(t *testing.T) {
	play(t, 5, func(c scene) {
		const rate, fetchers = 8 * sim.KiB, 4
		v := c.rebuilding(3, rate)
		time.Sleep(10 * time.Second)
		before := c.fetched()
		time.Sleep(32 * time.Second)
		if got := (c.fetched() - before) / 32 / fetchers; got < rate/2 || got > rate*5/4 {
			c.Errorf("each node fetched %d bytes a second; want %d", got, rate)
		}
		lifted := time.Now()
		c.set(api.SettingsChange{RecoveryRate: new(int64(0))})
		if c.awaitRebuilt(); time.Since(lifted) > 5*time.Second {
			c.Errorf("without a limit, the rest took %v", time.Since(lifted))
		}
		c.CheckEveryCopy(v)
	})
}

func TestF6RecoverGoesOnFromOneSurvivor(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("a", 4)
		c.PowerOff("n1")
		c.PowerOff("n2")
		c.says(api.Unavailable, "there is no quorum", "n1", "n2", "kelpie cluster recover")
		recovery, err := c.Admin().Recover(c.Patiently())
		c.OK(err)
		if len(recovery.Nodes) != 2 || !recovery.QuorumLost || len(recovery.Unvouched) != 0 || len(recovery.FewerCopies) != 1 {
			c.Errorf("recover said %+v", recovery)
		}
		v = v.Via("n3")
		c.readBack(v, 4, 64*sim.KiB)
		c.fill(v, 2, 4, 5000)
		c.says(api.Degraded, "some parts have 1 of 3 copies", "add nodes")
		c.AddNode()
		c.AddNode()
		c.healed(v)
	})
}

func TestF6RecoverNamesExactlyWhatItCannotVouchFor(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.CreateCopies("a", 64*sim.MiB, 1)
		c.fill(v, 1, 16, ids.BlockSize)
		kept := map[ids.Index]bool{}
		for i := range ids.Index(16) {
			kept[i] = c.holders(v, i)[0].Name == "n3"
		}
		c.PowerOff("n1")
		c.PowerOff("n2")
		recovery, err := c.Admin().Recover(c.Patiently())
		c.OK(err)
		c.says(api.Degraded, `parts of volume "a" cannot be vouched for`)
		for _, r := range recovery.Unvouched[0].Ranges.Ranges {
			for i := ids.Index(r.Offset / ids.ObjectSize); i.Offset() < r.Offset+r.Length; i++ {
				if kept[i] {
					c.Errorf("object %d survived, and is named", i)
				}
				delete(kept, i)
			}
		}
		v = v.Via("n3")
		for i := range ids.Index(16) {
			// Lost data is an error, and never zeros.
			if _, err := v.TryRead(c.Patiently(), i.Offset(), ids.BlockSize); (err == nil) != kept[i] {
				c.Errorf("object %d reads with %v", i, err)
			}
			if survived, unnamed := kept[i]; unnamed && !survived {
				c.Errorf("object %d is lost, and not named", i)
			}
		}
	})
}

func TestF7StaleCopyIsNeverServed(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.CreateCopies("a", 4*sim.MiB, 2)
		stale, fresh := c.holders(v, 0)[0].Name, c.holders(v, 0)[1].Name
		v = v.Via(c.follower(stale, fresh).Name)
		v.Write(0, sim.Pattern(1, 8192))
		c.PowerOff(stale)
		v.Write(0, sim.Pattern(2, 8192))
		c.PowerOff(fresh)
		c.PowerOn(stale)
		c.rebuildAfter(time.Second)

		read, write := c.readWaits(v.Via(stale), 0), c.writeWaits(v, ids.BlockSize)
		c.says(api.Unavailable, `parts of volume "a"`, "wait for disk "+fresh+":/disk1")
		c.PowerOn(fresh)
		c.OK(read())
		c.OK(write())
		c.healed(v)
	})
}
