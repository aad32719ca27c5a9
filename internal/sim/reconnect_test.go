package sim_test

import (
	"errors"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

func (c scene) rename(from, to string) {
	c.Helper()
	_, err := c.Admin().RenameVolume(c.Patiently(), api.Rename{Name: from, NewName: to})
	c.OK(err)
}

// reader returns a client on n2 that has only read the volume a, which has no writer.
func (c scene) reader() *sim.Volume {
	source := c.filled("a", 2)
	v := source.Via("n2")
	v.Read(0, 4096)
	source.Close()
	return v
}

func (c scene) restartN2() {
	c.Kill("n2")
	c.PowerOn("n2")
	c.AwaitHealthy()
}

// turnedAway ends the test unless a client cannot even open its export.
func (c scene) turnedAway(v *sim.Volume) {
	c.Helper()
	_, err := v.TryRead(c.Patiently(), 0, 4096)
	if c.refused(err, "has passed to another"); !errors.Is(err, nbd.ErrPermission) {
		c.Fatalf("the read returned %v; want EPERM", err)
	}
}

func TestClientThatReconnectsNeverGetsAnotherVolumeOfItsName(t *testing.T) {
	for _, wrote := range []bool{true, false} {
		play(t, 3, func(c scene) {
			v := c.reader()
			if wrote {
				v.Write(0, sim.Pattern(2, 4096))
			}
			c.rename("a", "old")
			fresh := c.filled("a", 2)
			fresh.Close()
			v.Break()
			c.turnedAway(v)
			c.restartN2()
			c.turnedAway(v)
			c.healed(fresh)

			c.rename("a", "new")
			c.rename("old", "a")
			v.Write(0, sim.Pattern(3, 4096))
			c.healed(v)
		})
	}
}

func TestClientDoesNotReconnectToWhatWasMadeAgainWhileItsNodeWasDown(t *testing.T) {
	play(t, 3, func(c scene) {
		v, name := c.reader(), api.NewSnapshots{Snapshots: []api.SnapshotName{{Volume: "a", Name: "s"}}}
		_, err := c.Admin().CreateSnapshots(c.Patiently(), name)
		c.OK(err)
		frozen := c.Open("n2", "a@s", v.Model)
		frozen.Read(0, 4096)
		c.Kill("n2")
		c.OK(c.Admin().DeleteVolume(c.Patiently(), api.VolumeName{Name: "a"}))
		c.filled("a", 2).Close()
		_, err = c.Admin().CreateSnapshots(c.Patiently(), name)
		c.OK(err)
		c.PowerOn("n2")
		c.AwaitHealthy()
		c.turnedAway(v)
		c.turnedAway(frozen)
	})
}

func TestClientThatSaidGoodbyeMayOpenTheNextVolumeOfTheName(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.reader()
		c.restartN2()
		v.Read(0, 4096)
		v.Close()
		c.restartN2()
		c.rename("a", "old")
		v.Model = c.Create("a", sim.MiB).Model
		v.Write(0, sim.Pattern(2, 4096))
		c.healed(v)
	})
}

func TestClientMayNotWriteWhatChangedWhileItWasCutOff(t *testing.T) {
	for name, change := range map[string]func(scene, *sim.Volume){
		"written": func(_ scene, v *sim.Volume) {
			other := v.Via("n3")
			other.Write(0, sim.Pattern(7, 4096))
			other.Close()
		},
		"rolled back": func(c scene, _ *sim.Volume) {
			c.OK(c.Admin().RollBack(c.Patiently(), api.SnapshotName{Volume: "a", Name: "s"}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, 3, func(c scene) {
				v := c.reader()
				_, err := c.Admin().CreateSnapshots(c.Patiently(), api.NewSnapshots{Snapshots: []api.SnapshotName{{Volume: "a", Name: "s"}}})
				c.OK(err)
				c.Kill("n2")
				change(c, v)
				c.PowerOn("n2")
				c.AwaitHealthy()
				witness := v.Via("n1")
				c.barred(c.intruder(v))
				c.filled("news", 1)
				c.restartN2()
				c.barred(v)
				c.healed(witness)
			})
		})
	}
}

func TestClientDoesNotReturnToANodeThatHasNotHeardOfTheChange(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.reader()
		c.AwaitHealthy()
		v.Break()
		c.Net.Isolate("n2")
		other := v.Via("n3")
		other.Write(0, sim.Pattern(7, 4096))
		other.Close()
		if _, err := c.intruder(v).TryRead(c.Within(5*time.Second), 0, 4096); err == nil {
			c.Fatal("a node that is cut off served a read")
		}
		c.Net.HealAll()
		c.AwaitHealthy()
		c.barred(v)
		c.healed(other)
	})
}

func TestMigratedGuestOutlivesItsNodeThoughTheSourceFirstWroteAfterItCame(t *testing.T) {
	play(t, 3, func(c scene) {
		source := c.Create("a", sim.MiB)
		destination := source.Via("n2")
		destination.Read(0, 4096)
		source.Write(0, sim.Pattern(1, 4096))
		source.Close()
		time.Sleep(time.Second)
		c.restartN2()
		destination.Write(0, sim.Pattern(2, 512))
		c.healed(destination)
	})
}

func TestMigrationWaitsOutALostQuorum(t *testing.T) {
	play(t, 3, func(c scene) {
		source := c.filled("a", 2)
		destination := source.Via("n2")
		destination.Read(0, 4096)
		c.Kill("n3")
		c.Kill("n1")
		result := c.writeWaits(destination, 0)
		time.Sleep(20 * time.Second)
		if taken, err := c.Node("n2").Parts().Gateway.TakenFrom(c.Patiently(), "a", "uuid"); taken || err == nil {
			c.Errorf("without a quorum, taken is %v, with the error %v", taken, err)
		}
		c.PowerOn("n1")
		c.PowerOn("n3")
		c.OK(result())
		c.healed(destination)
	})
}
