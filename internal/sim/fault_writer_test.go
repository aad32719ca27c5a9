package sim_test

import (
	"errors"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// intruder returns a client whose writes the model does not allow for.
func (c scene) intruder(v *sim.Volume) *sim.Volume {
	v.Model = new(sim.Model)
	return v
}

// barred ends the test unless a client's write gets EPERM.
func (c scene) barred(v *sim.Volume) {
	c.Helper()
	if err := v.TryWrite(c.Patiently(), 0, sim.Pattern(66, 64*sim.KiB)); !errors.Is(err, nbd.ErrPermission) {
		c.Fatalf("the write returned %v; want EPERM", err)
	}
}

func (c scene) writerIs(v *sim.Volume, gateway string) {
	c.Helper()
	info, err := c.Admin().Volume(c.Patiently(), api.VolumeName{Name: v.Name})
	c.OK(err)
	if want := (api.User{Client: v.Client.Name, Node: gateway}); info.Writer == nil || *info.Writer != want {
		c.Fatalf("the writer is %v; want %v", info.Writer, want)
	}
}

func TestF12VolumePassesOnAndTheHostThatWakesIsRefused(t *testing.T) {
	for _, host := range []string{"n1", "n3"} { // The first is the leader.
		t.Run(host, func(t *testing.T) {
			play(t, 3, func(c scene) {
				old := c.Create("a", 16*sim.MiB).Via(host)
				c.fill(old, 1, 4, 64*sim.KiB)
				c.Net.Isolate(host)
				v, ctx, late := old.Via("n2"), c.Patiently(), make(chan error)
				c.intruder(old)
				go func() { late <- old.TryWrite(ctx, 0, sim.Pattern(66, 64*sim.KiB)) }()

				c.readBack(v, 4, 64*sim.KiB)
				if v.Write(512, sim.Pattern(2, 512)); v.Stall > 20*time.Second {
					c.Errorf("the hand-over took %v", v.Stall)
				}
				c.Net.HealAll()
				if err := <-late; !errors.Is(err, nbd.ErrPermission) {
					c.Errorf("the write that was in flight returned %v", err)
				}
				c.writerIs(v, "n2")
				v.Close()
				c.barred(old) // Even with the volume free.
				c.healed(v)
			})
		})
	}
}

func TestF12VolumePassesOnFromAHostWithoutPower(t *testing.T) {
	play(t, 3, func(c scene) {
		old := c.filled("a", 4)
		c.PowerOff("n1")
		v := old.Via("n2")
		c.fill(v, 2, 4, 512)
		c.PowerOn("n1")
		c.barred(c.intruder(old))
		c.writerIs(v, "n2")
		c.healed(v)
	})
}

func TestF13SecondWriterIsRefusedAndTheFirstNeverNotices(t *testing.T) {
	for _, gateway := range []string{"n1", "n2"} { // The first is the writer's own.
		t.Run(gateway, func(t *testing.T) {
			play(t, 3, func(c scene) {
				v := c.filled("a", 4)
				finish, second := c.guest(v, 4), c.intruder(v.Via(gateway))
				c.barred(second)
				if err := second.TryTrim(c.Patiently(), 0, 4*sim.MiB); !errors.Is(err, nbd.ErrPermission) {
					c.Errorf("the trim returned %v", err)
				}
				second.Break()
				c.writerIs(v, "n1")
				finish(20 * time.Millisecond)
				c.healed(v)
			})
		})
	}
}

func TestLiveMigrationHandsOverAtOnce(t *testing.T) {
	play(t, 3, func(c scene) {
		source := c.filled("a", 4)
		destination := source.Via("n2")
		destination.Read(0, 64*sim.KiB)
		source.Write(0, sim.Pattern(2, 8192))
		time.AfterFunc(time.Second, source.Close)
		destination.Write(ids.BlockSize+100, sim.Pattern(3, 512))
		if late := destination.Stall - time.Second; late < 0 || late > 100*time.Millisecond {
			c.Errorf("the first write ended %v after the source closed", late)
		}
		c.readBack(destination, 4, 64*sim.KiB)
		c.healed(destination)
	})
}

func TestReleaseFencesAWriterThatIsStillConnected(t *testing.T) {
	play(t, 3, func(c scene) {
		old := c.filled("a", 4)
		release, err := c.Node("n3").Admin().ReleaseVolume(c.Patiently(), api.VolumeName{Name: "a"})
		c.OK(err)
		if release.Fenced == nil || release.Fenced.Client != old.Client.Name || !release.Settled {
			c.Errorf("release said %+v", release)
		}
		v := old.Via("n2")
		c.barred(c.intruder(old))
		if v.Write(512, sim.Pattern(2, 512)); v.Stall > 100*time.Millisecond {
			c.Errorf("the next writer waited for %v", v.Stall)
		}
		c.healed(v)
	})
}
