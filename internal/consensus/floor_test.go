package consensus_test

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
)

// restoreFromBackup commits rate 2, stops every node, and gives these nodes the storage
// that they had at rate 1. Each node's floor is what it had applied.
func restoreFromBackup(c *cluster, restored ...ids.Node) {
	c.Helper()
	c.Must(c.Node(1).Member.Propose(c.Soon(), setRate(1)))
	time.Sleep(time.Second)
	backups := map[ids.Node]fakedisk.Image{}
	for _, id := range restored {
		backups[id] = c.Node(id).Disk.Image()
	}
	c.Must(c.Node(1).Member.Propose(c.Soon(), setRate(2)))
	time.Sleep(time.Second)
	for _, n := range c.Running() {
		n.Floor = n.Member.Applied()
		c.Kill(n.ID)
	}
	for id, backup := range backups {
		c.Node(id).Disk.Restore(backup)
	}
}

func expectNoLeader(c *cluster) {
	c.Helper()
	time.Sleep(10 * time.Second)
	for _, n := range c.Running() {
		_, _, behind := n.Member.Behind()
		if n.Office() != nil || !behind {
			c.Fatalf("node %d leads: %t, and knows that it is behind: %t", n.ID, n.Office() != nil, behind)
		}
	}
}

func TestRestoredMajorityWaitsForTheNodeThatHasEverything(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		restoreFromBackup(c, 1, 2)
		c.Start(1)
		c.Start(2)
		expectNoLeader(c)
		c.Start(3)
		for _, n := range c.Running() {
			awaitSynced(c, n.ID, 5*time.Second)
			_, _, behind := n.Member.Behind()
			if rateOn(n) != 2 || behind {
				c.Errorf("node %d has rate %d, and is behind: %t", n.ID, rateOn(n), behind)
			}
		}
	})
}

func TestRestoredNodeDoesNotVoteForOneThatKnowsNoFloor(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		restoreFromBackup(c, 1, 2)
		c.Node(2).Floor = consensus.Position{}
		c.Start(1)
		c.Start(2)
		time.Sleep(10 * time.Second)
		if leader := c.Node(2).Member.Leader(); leader != 0 {
			c.Errorf("node %d leads", leader)
		}
	})
}

func TestRestoredLoneNodeLeadsOnlyAfterReform(t *testing.T) {
	run(t, 1, 0, func(c *cluster) {
		restoreFromBackup(c, 1)
		c.Start(1)
		expectNoLeader(c)
		n, other := c.Node(1), consensus.Position{Term: 1 << 20, Index: 1 << 30}
		c.Must(n.Member.Reform(c.Soon(), func(*catalog.State) catalog.Recover { return catalog.Recover{} }, other))
		c.Must(n.Member.Propose(c.Soon(), setRate(3)))
		if got := n.Member.Applied(); got.Term <= other.Term || got.Index <= other.Index {
			c.Errorf("it has applied %v, which is not past %v", got, other)
		}
	})
}
