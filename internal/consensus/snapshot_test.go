package consensus_test

import (
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
)

// leaveBehind kills node 2, and commits until the leader's log no longer reaches back to it.
func leaveBehind(c *cluster) {
	c.Helper()
	c.Kill(2)
	known, _ := c.Node(1).Storage.LastIndex()
	overflow(c, c.Node(1))
	c.Await(time.Second, "compaction", func() bool {
		first, _ := c.Node(1).Storage.FirstIndex()
		return first > known+1 // How far it goes depends on how many commands shared a barrier.
	})
}

func TestLogIsCompactedBySizeAndLateNodeGetsASnapshot(t *testing.T) {
	run(t, 1, 1, func(c *cluster) {
		leaveBehind(c)
		want := c.Node(1).Catalog.State()
		for _, restart := range []string{"with the leader's snapshot", "with its own"} {
			c.Start(2)
			awaitSynced(c, 2, 600*time.Millisecond)
			if got := c.Node(2).Catalog.State(); got.Epoch != want.Epoch || got.Disks[1] != want.Disks[1] {
				c.Errorf("%s it is at epoch %d, not %d", restart, got.Epoch, want.Epoch)
			}
			c.Kill(2)
		}
	})
}

// The leader steps back to the snapshot if a reply is lost just after it, or if
// the follower could not store some entries.
func TestNodeWithASnapshotTakesEntriesFromWithinIt(t *testing.T) {
	run(t, 1, 1, func(c *cluster) {
		leaveBehind(c)
		c.Start(2)
		leader, late := c.Node(1), c.Node(2)
		c.Must(late.Member.Propose(c.Soon(), setRate(1000)))
		time.Sleep(time.Second)
		first, _ := late.Storage.FirstIndex()
		last, _ := late.Storage.LastIndex()
		entry, err := catalog.Encode(setRate(2000))
		c.Must(err)
		send := func(previous, commit, count uint64, wantRate int64) {
			c.Helper()
			taken, err := leader.Member.Append(c.Soon(), 2, previous, commit, slices.Repeat([][]byte{entry}, int(count))...)
			c.Must(err)
			if time.Sleep(time.Millisecond); !taken || rateOn(late) != wantRate {
				c.Fatalf("%d entries after %d, to a log of %d to %d: taken is %v, and the rate %d", count, previous, first, last, taken, rateOn(late))
			}
		}
		send(first-1, last, 1, 1000)
		send(first-9, last, last+1-(first-9), 1000) // Only its last entry is new.
		send(first-9, last+1, 3, 1000)              // This cannot vouch for that entry.
		send(first-1, last+1, last+1-(first-1), 2000)
	})
}

func TestLateSnapshotDoesNotRewindANodeThatHasReloaded(t *testing.T) {
	run(t, 1, 1, func(c *cluster) {
		leader, n := c.Node(1), c.Node(2)
		c.Must(n.Member.Propose(c.Soon(), setRate(1)))
		c.Must(leader.Member.Compact())
		c.Must(n.Member.Propose(c.Soon(), setRate(2)))
		time.Sleep(100 * time.Millisecond)
		n.Storage.Reload()
		time.Sleep(100 * time.Millisecond)
		c.Must(leader.Member.Install(2))
		if rate := rateOn(n); rate != 2 {
			c.Fatalf("the rate went back to %d", rate)
		}
		c.Must(n.Member.Propose(c.Soon(), setRate(3)))
	})
}

func TestNodeWhoseOwnSnapshotWasOvertakenCanLead(t *testing.T) {
	run(t, 3, 1, func(c *cluster) {
		release, n := make(chan struct{}), c.Node(2)
		c.Kill(2, 4)
		c.Open = func(n *node) (*consensus.Storage, error) {
			s, err := n.OpenOnDisk()
			s.HoldNextSnapshot(release)
			return s, err
		}
		c.Start(2)
		c.Open = (*node).OpenOnDisk
		c.Must(n.Member.Propose(c.Soon(), setRate(1)))
		go func() { _ = n.Member.Compact() }()
		time.Sleep(time.Millisecond)
		c.Net.Isolate(host(2))
		overflow(c, c.Node(1))
		time.Sleep(time.Second)
		c.Net.HealAll()
		time.Sleep(3 * time.Second) // It installs the leader's.
		close(release)
		time.Sleep(time.Second)
		handOver(c, 2)
		c.Start(4)
		awaitSynced(c, 4, 500*time.Millisecond)
	})
}
