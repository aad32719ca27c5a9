package sim_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/sim"
)

const catalogLog = "/state/catalog/log"

// editLog changes the catalog's log of a node that is down.
func (c scene) editLog(name string, edit func([]byte) []byte) {
	c.Helper()
	fs := c.Node(name).System.FS()
	data, err := disk.ReadFile(fs, catalogLog)
	c.OK(err)
	c.OK(disk.WriteFile(fs, catalogLog, edit(data)))
}

// flipVolumeName flips one bit, which makes "db" into "dc".
func flipVolumeName(log []byte) []byte {
	return bytes.ReplaceAll(log, []byte(`"Name":"db"`), []byte(`"Name":"dc"`))
}

func TestF19FlippedBitInTheLogIsNeverApplied(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.filled("db", 4)
		v.Close()
		c.Stop("n2")
		c.editLog("n2", flipVolumeName)
		c.PowerOn("n2")
		c.readBack(v.Via("n2"), 4, 512)
		time.Sleep(time.Second)
		c.says(api.Degraded, "node n2 has replaced its copy of the catalog", catalogLog)
		c.healed(v)
	})
}

func TestF20NodeFetchesTheCatalogThatItLost(t *testing.T) {
	for name, edit := range map[string]func([]byte) []byte{
		"cut":     func(log []byte) []byte { return log[:12*sim.KiB] },
		"zeroed":  func(log []byte) []byte { return make([]byte, len(log)) },
		"emptied": func([]byte) []byte { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, 3, func(c scene) {
				v := c.filled("db", 4)
				c.PowerOff("n1")
				c.editLog("n1", edit)
				c.PowerOn("n1")
				c.fill(v, 2, 4, 512)
				c.healed(v)
				c.PowerOff("n2") // It votes again.
				c.fill(v, 3, 4, 512)
			})
		})
	}
}

// stateDirFaults are the faults of a state directory, by what status calls them.
var stateDirFaults = map[string]func(d *fakedisk.Disk, on bool){
	"is frozen": func(d *fakedisk.Disk, on bool) {
		d.Release()
		if on {
			d.Hang()
		}
	},
	"is read-only": (*fakedisk.Disk).SetReadOnly,
	"is full": func(d *fakedisk.Disk, on bool) {
		d.SetCapacity(fakedisk.DefaultCapacity)
		if on {
			d.SetCapacity(0)
		}
	},
}

func TestF29GuestsGoOnWhateverHappensToTheStateDirectory(t *testing.T) {
	for state, fault := range stateDirFaults {
		for role, choose := range map[string]func(scene) *sim.Node{
			"leader":   func(c scene) *sim.Node { return c.Leader() },
			"follower": func(c scene) *sim.Node { return c.follower() },
		} {
			t.Run(role+" "+state, func(t *testing.T) {
				play(t, 3, func(c scene) {
					n := choose(c)
					other := c.follower(n.Name)
					here := c.Create("here", 16*sim.MiB).Via(n.Name)
					there := c.Create("there", 16*sim.MiB).Via(other.Name)
					late := c.Create("late", 16*sim.MiB).Via(n.Name)
					c.fill(here, 1, 4, 512)

					// Each new writer changes the catalog, which the disks of n must follow.
					fault(n.System, true)
					c.fill(there, 1, 4, 512)
					c.fill(late, 1, 4, 512)
					for seed := range uint64(20) {
						there.Close()
						c.fill(there, 2+seed, 4, 512)
						c.fill(here, 2+seed, 4, 512)
						c.readBack(here, 4, 512)
						time.Sleep(time.Second)
					}
					for _, v := range []*sim.Volume{here, there, late} {
						c.Logf("the longest write to %s took %v", v.Name, v.Stall)
						if v.Stall > 2*time.Second {
							c.Errorf("a write to %s took %v", v.Name, v.Stall)
						}
					}
					c.says(api.Degraded, "/state on node "+n.Name+" "+state)

					fault(n.System, false)
					c.healed(here, there, late)
					c.PowerOff(other.Name) // It votes again.
					c.fill(here, 30, 4, 512)
				})
			})
		}
	}
}

func TestF29LoneNodeServesItsGuestsWithAFrozenDirectory(t *testing.T) {
	play(t, 1, func(c scene) {
		v, late := c.CreateCopies("a", 16*sim.MiB, 1), c.CreateCopies("late", 16*sim.MiB, 1)
		c.fill(v, 1, 4, 512)
		c.Node("n1").System.Hang()
		opened := c.writeWaits(late, 0)
		c.fill(v, 2, 4, 512)
		c.readBack(v, 4, 512)
		c.says(api.Unavailable, "is frozen", "The catalog cannot change")
		c.Node("n1").System.Release()
		c.OK(opened())
		c.healed(v, late)
	})
}

// votes reports whether the leader has a node among the voters.
func (c scene) votes(n *sim.Node) bool {
	return slices.Contains(c.Leader().Parts().Consensus.Voters(), n.Parts().Self)
}

func TestF29VoteLeavesANodeThatCannotSave(t *testing.T) {
	play(t, 4, func(c scene) {
		v := c.filled("db", 4)
		v.Close()
		frozen := c.follower()
		if !c.votes(frozen) {
			frozen = c.follower(frozen.Name)
		}
		frozen.System.Hang()
		c.Create("news", sim.MiB)
		time.Sleep(time.Minute)
		if c.votes(frozen) {
			c.Errorf("%s still has a vote", frozen.Name)
		}
		c.PowerOff(c.Leader().Name)
		c.fill(v.Via(frozen.Name), 2, 4, 512)
		frozen.System.Release()
	})
}

// With the frozen node as a fourth voter, and the third down, nothing could commit.
func TestF29NodeThatCannotSaveIsGivenNoVote(t *testing.T) {
	play(t, 4, func(c scene) {
		v := c.filled("db", 4)
		v.Close()
		spare := c.follower()
		for _, name := range []string{"n1", "n2", "n3", "n4"} {
			if !c.votes(c.Node(name)) {
				spare = c.Node(name)
			}
		}
		spare.System.Hang()
		c.PowerOff(c.follower(spare.Name).Name)
		time.Sleep(time.Minute)
		if c.votes(spare) {
			c.Errorf("%s was given a vote", spare.Name)
		}
		c.fill(v.Via(spare.Name), 2, 4, 512)
		spare.System.Release()
		c.Await("it to get the vote", func() bool { return c.votes(spare) })
	})
}

func TestF29StatusKnowsThatAVoterCannotVote(t *testing.T) {
	play(t, 3, func(c scene) {
		leader, readOnly := c.Leader(), c.follower()
		readOnly.System.SetReadOnly(true)
		c.set(api.SettingsChange{})
		c.maintain(c.follower(readOnly.Name).Name, "leaves no quorum: 1 of the 3")
		c.PowerOff(leader.Name)
		time.Sleep(5 * time.Second)
		c.says(api.Unavailable, "there is no quorum", readOnly.Name+" cannot vote")
		c.says(api.Unavailable, "on node "+readOnly.Name+" is read-only")
	})
}
