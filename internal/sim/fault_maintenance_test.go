package sim_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/sim"
)

// maintain turns maintenance on through a node, and checks that there is one warning
// for each phrase.
func (c scene) maintain(name string, phrases ...string) {
	c.Helper()
	admin, node := c.Node(name).Admin(), api.Member{Node: name}
	c.OK(admin.SetMode(c.Patiently(), api.ModeChange{Member: node, Mode: api.Maintenance, On: true}))
	check, err := admin.CheckStop(c.Patiently(), node)
	c.OK(err)
	if !slices.EqualFunc(check.Warnings, phrases, func(w, p string) bool { return hasAll(w, []string{p}) }) {
		c.Fatalf("the warnings are %q; want %q", check.Warnings, phrases)
	}
}

func TestF37MaintenanceMovesTheVoteAndTheLeadFirst(t *testing.T) {
	for nodes, keepsVote := range map[int]bool{2: false, 3: true, 4: false, 5: false} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			play(t, nodes, func(c scene) {
				v := c.filled("db", 8)
				v.Close()
				leader, gateway := c.Leader(), c.follower()
				v = v.Via(gateway.Name)
				finish := c.guest(v, 8)
				c.maintain(leader.Name)
				p := leader.Parts()
				if votes := slices.Contains(p.Consensus.Voters(), p.Self); c.Leading() == leader || votes != keepsVote {
					c.Fatalf("%s leads, and the voters are %v", c.Leading().Name, p.Consensus.Voters())
				}
				c.PowerOff(leader.Name)
				time.Sleep(30 * time.Second)
				c.PowerOn(leader.Name)
				c.Await("it to be back", func() bool { return c.status().Health == api.OK })
				c.OK(c.Admin().SetMode(c.Patiently(), api.ModeChange{Member: api.Member{Node: leader.Name}, Mode: api.Maintenance}))
				finish(longestStall)
				c.healed(v)
			})
		})
	}
}

func TestF37MaintenanceWarnsWhenStoppingIsUnsafe(t *testing.T) {
	t.Run("another of three is down", func(t *testing.T) {
		play(t, 3, func(c scene) {
			c.filled("db", 1)
			c.Kill("n3")
			c.maintain("n2", "leaves no quorum: 1 of the 3", `blocks writes in parts of volume "db"`, "n3 is down")
		})
	})
	t.Run("the vote has nowhere to go", func(t *testing.T) {
		play(t, 2, func(c scene) {
			c.Kill("n2")
			c.maintain("n1", "it is the only voter", "n2 is down")
		})
	})
	t.Run("it has the only copy", func(t *testing.T) {
		play(t, 3, func(c scene) {
			c.CreateCopies("scratch", sim.GiB, 1)
			c.maintain("n2", `blocks reads and writes in parts of volume "scratch"`)
		})
	})
	t.Run("another is in maintenance", func(t *testing.T) {
		play(t, 5, func(c scene) {
			c.maintain("n1")
			c.maintain("n2", "n1 is in maintenance")
		})
	})
}
