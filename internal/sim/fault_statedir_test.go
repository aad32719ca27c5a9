package sim_test

import (
	"bytes"
	"fmt"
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
		"zeroed":  zeroed,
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
		c.says(api.Unavailable, "there is no quorum", "1 of those that are up cannot vote")
		c.says(api.Unavailable, "on node "+readOnly.Name+" is read-only")
	})
}

func zeroed(log []byte) []byte { return make([]byte, len(log)) }

// damageLogs cuts the power of all nodes, edits the logs of some, and starts them all.
func (c scene) damageLogs(edit func([]byte) []byte, names ...string) {
	c.Helper()
	c.checkpointed()
	for _, n := range c.Nodes() {
		c.PowerOff(n.Name)
	}
	for _, name := range names {
		c.editLog(name, edit)
	}
	for _, n := range c.Nodes() {
		c.PowerOn(n.Name)
	}
	time.Sleep(5 * time.Second)
}

func TestF20RecoveryGoesOnFromTheLogThatIsLeft(t *testing.T) {
	for name, x := range map[string]struct {
		nodes   int
		damaged []string
		edit    func([]byte) []byte
	}{
		"the only voter of two, zeroed": {2, []string{"n1"}, zeroed},
		"the only voter of two, cut":    {2, []string{"n1"}, flipVolumeName},
		"two of three, zeroed":          {3, []string{"n1", "n2"}, zeroed},
		"two of three, cut":             {3, []string{"n1", "n2"}, flipVolumeName},
	} {
		t.Run(name, func(t *testing.T) {
			play(t, x.nodes, func(c scene) {
				v := c.CreateCopies("db", 16*sim.MiB, x.nodes)
				c.fill(v, 1, 4, 512)
				v.Close()
				c.damageLogs(x.edit, x.damaged...)
				c.tells("n1", "node n1 has lost its copy of the catalog", "kelpie cluster recover")

				sound := c.Nodes()[x.nodes-1]
				_, err := c.Node("n1").Admin().Recover(c.Patiently())
				c.refused(err, sound.Name+" has a later copy of the catalog")
				r, err := sound.Admin().Recover(c.Patiently())
				c.OK(err)
				if len(r.Nodes)+len(r.Disks)+len(r.Unvouched) > 0 {
					c.Errorf("the recovery says %+v", r)
				}
				c.readBack(v, 4, 512)
				c.healed(v)
			})
		})
	}
}

func TestF20DisksMakeUpForTheEndOfEveryLog(t *testing.T) {
	for _, damaged := range [][]string{{"n1"}, {"n1", "n2", "n3"}} {
		t.Run(fmt.Sprint(len(damaged), " nodes"), func(t *testing.T) {
			play(t, len(damaged), func(c scene) {
				v := c.CreateCopies("db", 16*sim.MiB, len(damaged))
				c.fill(v, 1, 4, 512)
				v.Close()
				c.damageLogs(flipVolumeName, damaged...)
				c.tells("n1", "has lost its copy of the catalog", "kelpie cluster recover")
				if r := c.recoversAnywhere(); !r.CatalogRestored || r.CatalogChangesLost {
					c.Errorf("the recovery says %+v", r)
				}
				c.readBack(v, 4, 512)
				c.healed(v)
			})
		})
	}
}

func TestF20BackupOfADirectoryMakesUpForEveryLog(t *testing.T) {
	for _, damaged := range [][]string{{"n1"}, {"n1", "n2", "n3"}} {
		t.Run(fmt.Sprint(len(damaged), " nodes"), func(t *testing.T) {
			play(t, len(damaged), func(c scene) {
				restore := c.backUpDirectories(c.Node("n1"))
				v := c.CreateCopies("db", 16*sim.MiB, len(damaged))
				c.fill(v, 1, 4, 512)
				v.Close()
				c.checkpointed()
				if len(damaged) == 1 {
					c.PowerOff("n1")
					c.editLog("n1", zeroed)
					c.refused(c.Node("n1").Start(), "no other node has one", "Restore /state from a backup")
				} else {
					c.damageLogs(zeroed, damaged...)
					_, err := c.Node("n2").Admin().Recover(c.Patiently())
					c.refused(err, "no node that answers has a copy of the catalog", "backup")
				}
				restore()
				c.recoversAnywhere()
				c.readBack(v, 4, 512)
				c.healed(v)
			})
		})
	}
}

// If the voter went on later from what it has saved, it might elect another leader.
func TestF29RecoveryWaitsForADirectoryThatCanBeMended(t *testing.T) {
	play(t, 3, func(c scene) {
		leader, readOnly := c.Leader(), c.follower()
		sound := c.follower(readOnly.Name)
		readOnly.System.SetReadOnly(true)
		c.set(api.SettingsChange{})
		time.Sleep(time.Second)
		c.PowerOff(leader.Name)
		time.Sleep(5 * time.Second)
		_, err := sound.Admin().Recover(c.Patiently())
		c.refused(err, readOnly.Name+" cannot save the catalog's log")
		readOnly.System.SetReadOnly(false)
		c.set(api.SettingsChange{})
	})
}
