package consensus_test

import (
	"errors"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func failOnce() func() error {
	var failed atomic.Bool
	return func() error {
		if failed.Swap(true) {
			return nil
		}
		return syscall.ENOSPC
	}
}

func failWhile(failing *atomic.Bool) func() error {
	failing.Store(true)
	return func() error {
		if failing.Load() {
			return syscall.ENOSPC
		}
		return nil
	}
}

func TestFollowerGoesOnAfterAFailedAppendOverItsOwnEntries(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		strand(c, 2, 3)
		c.Kill(1)
		c.Leader()
		c.Net.HealAll()
		c.Node(1).Storage.BeforeAppend(failOnce())
		startAndCompare(c, c.Node(1))
	})
}

func TestLogThatCannotBeEmptiedStopsTheNode(t *testing.T) {
	diverged(t, func(c *cluster, _ *node) {
		c.Node(2).Storage.BeforeDelete(func() error { return syscall.EIO })
		c.Start(2)
		if err := awaitFatal(c, c.Node(2)); !errors.Is(err, syscall.EIO) {
			c.Errorf("it stopped with %v", err)
		}
	})
}

// Each refusal makes the leader step back, until it has only its snapshot to send.
func TestFullFollowerKeepsWhatItHasAcknowledged(t *testing.T) {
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
		var full atomic.Bool
		c.Node(2).Storage.BeforeAppend(failWhile(&full))
		ctx := c.Soon()
		go func() { _ = office.Propose(ctx, bulky(1)) }()
		time.Sleep(time.Millisecond)
		c.Start(2)
		time.Sleep(3 * time.Second)
		c.Kill(3)
		full.Store(false)
		c.Start(1)
		leader, _ := c.Leader()
		c.Must(leader.Member.Sync(c.Soon()))
		if rate := rateOn(leader); rate != 777 {
			c.Errorf("node %d leads with rate %d", leader.ID, rate)
		}
	})
}

// The leader steps back until a request ends before the entries in question.
func TestEntriesThatCannotBeDeletedAreNotApplied(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		n := c.Node(1)
		committed, _ := n.Storage.LastIndex()
		strand(c, 2, 3)
		c.Kill(1)
		leader, _ := c.Leader()
		c.Net.HealAll()
		n.Storage.BeforeDelete(func() error { return syscall.EIO })
		c.Start(1)
		time.Sleep(time.Second)
		taken, err := leader.Member.Append(c.Soon(), 1, committed, committed+10)
		c.Must(err)
		if time.Sleep(time.Millisecond); !taken || rateOn(n) == 666 {
			c.Errorf("taken is %v, and the rate %d", taken, rateOn(n))
		}
	})
}
