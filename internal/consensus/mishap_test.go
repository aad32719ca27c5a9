package consensus_test

import (
	"testing"
	"time"
)

func TestFollowerGoesOnAfterAFailedAppendOverItsOwnEntries(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		strand(c, 2, 3)
		c.Kill(1)
		c.Leader()
		c.Net.HealAll()
		c.Node(1).Disk.FailSyncs(true)
		startAndCompare(c, c.Node(1))
		c.Node(1).Disk.FailSyncs(false)
		time.Sleep(time.Second)
		c.PowerOff(1)
		startAndCompare(c, c.Node(1))
	})
}

// Each refusal makes the leader step back, until it has only its snapshot to send.
func TestFailingFollowerKeepsWhatItHasAcknowledged(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		c.Kill(3)
		overflow(c, c.Node(1))
		c.Must(c.Node(1).Member.Propose(c.Soon(), setRate(5)))
		time.Sleep(time.Second)
		c.Must(c.Node(1).Member.Compact())
		c.Start(3) // Its log begins after the snapshot.
		awaitSynced(c, 3, 5*time.Second)
		time.Sleep(time.Second)
		handOver(c, 3)
		c.Kill(1)
		_, office := c.Leader()
		c.Must(office.Propose(c.Soon(), setRate(777)))
		time.Sleep(20 * time.Millisecond)

		c.Kill(2)
		c.Node(2).Disk.FailSyncs(true)
		ctx := c.Soon()
		go func() { _ = office.Propose(ctx, bulky(1)) }()
		time.Sleep(time.Millisecond)
		c.Start(2)
		time.Sleep(3 * time.Second)
		c.Kill(3)
		c.Node(2).Disk.FailSyncs(false)
		c.Start(1)
		leader, _ := c.Leader()
		c.Must(leader.Member.Sync(c.Soon()))
		if rate := rateOn(leader); rate != 777 {
			c.Errorf("node %d leads with rate %d", leader.ID, rate)
		}
	})
}

// A leader that steps back sends requests that end before the entries in question.
func TestEntriesBeyondARequestAreNotApplied(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		n := c.Node(1)
		committed, _ := n.Storage.LastIndex()
		strand(c, 2, 3)
		c.Kill(1)
		leader, office := c.Leader()
		c.Must(office.Remove(c.Soon(), 1)) // So that only the test sends it entries.
		time.Sleep(time.Second)
		c.Net.HealAll()
		c.Start(1)
		c.Await(5*time.Second, "a connection", func() bool { return leader.Endpoint.Ping(c.Soon(), 1) == nil })
		taken, err := leader.Member.Append(c.Soon(), 1, committed, committed+10)
		c.Must(err)
		time.Sleep(time.Millisecond)
		if !taken || rateOn(n) == 666 {
			c.Errorf("taken is %v, and the rate %d", taken, rateOn(n))
		}
	})
}
