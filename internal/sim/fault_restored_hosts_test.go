package sim_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// Stories in which hosts are restored whole, so their own disks cannot tell that the catalog is old.

const restoredObjects = 4

// overwrittenSinceSnapshotsOf takes snapshots of whole hosts, and then overwrites a volume with
// seed 2. The returned function puts the snapshots back. The hosts must be off by then.
func (c scene) overwrittenSinceSnapshotsOf(hosts ...string) (v *sim.Volume, restore func()) {
	v = c.filled("a", restoredObjects)
	v.Close()
	c.checkpointed()
	var images []func()
	for _, name := range hosts {
		n := c.Node(name)
		images = append(images, imageOf(n.System), imageOf(n.Disks[0]))
	}
	c.fill(v, 2, restoredObjects, ids.BlockSize)
	v.Close()
	time.Sleep(time.Minute)
	return v, func() {
		for _, putBack := range images {
			putBack()
		}
	}
}

func TestF17TwoHostsRestoredWholeFollowTheThird(t *testing.T) {
	for _, third := range []string{"keeps running", "starts with them"} {
		for seed := range uint64(4) {
			t.Run(fmt.Sprint("n3 ", third, " ", seed), func(t *testing.T) {
				play(t, 3, func(c scene) {
					v, restore := c.overwrittenSinceSnapshotsOf("n1", "n2")
					if third == "keeps running" {
						c.PowerOff("n1")
						c.PowerOff("n2")
						time.Sleep(time.Minute)
						restore()
						c.PowerOn("n1")
						c.PowerOn("n2")
					} else {
						c.whileAllAreOff(restore)
					}
					time.Sleep(time.Minute)
					c.holdsEverywhere(v, 2, restoredObjects)
				}, sim.Seed(seed))
			})
		}
	}
}

// Of two nodes only n1 votes, so it needs no other node to be elected.
func TestF17OnlyVoterRestoredWholeWaitsForRecovery(t *testing.T) {
	play(t, 2, func(c scene) {
		v, restore := c.overwrittenSinceSnapshotsOf("n1")
		c.PowerOff("n1")
		restore()
		c.PowerOn("n1")
		time.Sleep(10 * time.Second)
		c.says(api.Unavailable, "older than another node's")
		if r := c.recoversAnywhere(); len(r.Nodes)+len(r.Disks) > 0 {
			c.Fatalf("the recovery says %+v", r)
		}
		time.Sleep(time.Minute)
		c.holdsEverywhere(v, 2, restoredObjects)
	})
}

// n2 never meets n3, and has only n1's word that there was a later catalog.
func TestF17CurrentHostDiesBeforeTheRestoredOnesCatchUp(t *testing.T) {
	play(t, 3, func(c scene) {
		v, restore := c.overwrittenSinceSnapshotsOf("n1", "n2")
		c.PowerOff("n1")
		c.PowerOff("n2")
		time.Sleep(time.Minute)
		restore()
		c.PowerOn("n1")
		time.Sleep(100 * time.Millisecond)
		c.PowerOff("n3")
		c.PowerOn("n2")
		time.Sleep(10 * time.Second)
		c.says(api.Unavailable, "older than another node's")

		if r := c.recoversAnywhere(); len(r.Nodes) != 1 {
			c.Fatalf("the recovery says %+v", r)
		}
		c.holds(v, uint64(c.Ref("a").Volume), 0, restoredObjects) // What the snapshots had.
		c.fill(v, 3, restoredObjects, ids.BlockSize)
		c.holds(v, 3, 0, restoredObjects)
	})
}
