package consensus_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// strand leaves uncommitted entries on node 1, which leads, and on those that it is
// not cut off from.
func strand(c *cluster, cut ...ids.Node) {
	_, office := c.Leader()
	for _, id := range cut {
		c.Net.Cut(host(1), host(id))
	}
	ctx := c.Soon()
	for range 20 {
		go func() { _ = office.Propose(ctx, setRate(666)) }()
	}
	time.Sleep(50 * time.Millisecond)
}

func handOver(c *cluster, to ids.Node) {
	c.Helper()
	old, _ := c.Leader()
	c.Must(old.Member.HandOver(c.Soon(), []ids.Node{to}))
	time.Sleep(time.Second)
	if leader, _ := c.Leader(); leader.ID != to {
		c.Fatalf("node %d leads, not %d", leader.ID, to)
	}
}

// diverged runs a test in which nodes 1 and 2 are down, with uncommitted entries that reach
// past the snapshot of node 6. That leads, and its log begins after the snapshot. The log of
// node 2 begins with those entries, and that of whole long before.
func diverged(t *testing.T, test func(c *cluster, whole *node)) {
	run(t, 5, 1, func(c *cluster) {
		c.Kill(6)
		overflow(c, c.Node(1))
		c.Must(c.Node(2).Member.Propose(c.Soon(), setRate(5)))
		time.Sleep(15 * time.Second) // For the last barrier to count too.
		c.Must(c.Node(2).Member.Compact())
		c.Node(2).Storage.DropCovered()
		strand(c, 3, 4, 5)
		c.Kill(1, 2)

		whole, office := c.Leader()
		c.Net.HealAll()
		c.Must(whole.Member.Propose(c.Soon(), setRate(6)))
		time.Sleep(time.Second)
		c.Must(whole.Member.Compact())
		c.Start(6)
		awaitSynced(c, 6, 5*time.Second)
		c.Must(office.Promote(c.Soon(), 6))
		time.Sleep(time.Second)
		handOver(c, 6)
		test(c, whole)
	})
}

// crashInInstall cuts a node's power at its nth write, or else after it has taken the snapshot.
func crashInInstall(c *cluster, n *node, nth int) {
	n.Disk.PowerOffAt(nth)
	c.Start(n.ID)
	time.Sleep(time.Second)
	c.PowerOff(n.ID)
}

// startAndCompare starts a node, which must come to have the leader's catalog.
func startAndCompare(c *cluster, n *node) {
	c.Helper()
	leader, _ := c.Leader()
	c.Must(leader.Member.Propose(c.Soon(), bulky(int(n.ID))))
	c.Start(n.ID)
	awaitSynced(c, n.ID, 5*time.Second)
	if got, want := n.Catalog.State().Epoch, leader.Catalog.State().Epoch; got != want || rateOn(n) != rateOn(leader) {
		c.Fatalf("node %d has epoch %d and rate %d, and the leader %d and %d", n.ID, got, rateOn(n), want, rateOn(leader))
	}
}

func TestSnapshotReplacesALongerLog(t *testing.T) {
	for _, nth := range []int{0, 11} {
		t.Run(fmt.Sprint("crash at write ", nth), func(t *testing.T) {
			diverged(t, func(c *cluster, _ *node) {
				if nth > 0 {
					crashInInstall(c, c.Node(2), nth)
				}
				startAndCompare(c, c.Node(2))
			})
		})
	}
}

func TestEntriesThatASnapshotReplacedAreNotPassedOn(t *testing.T) {
	diverged(t, func(c *cluster, whole *node) {
		crashInInstall(c, c.Node(2), 14)
		handOver(c, whole.ID)
		startAndCompare(c, c.Node(2))
		time.Sleep(time.Second)
		handOver(c, 2)
		startAndCompare(c, c.Node(1))
	})
}
