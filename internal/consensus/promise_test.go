package consensus_test

import (
	"context"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

var diskFaults = map[string]func(*fakedisk.Disk){
	"frozen":  (*fakedisk.Disk).Hang,
	"failing": func(d *fakedisk.Disk) { d.Fail(true) },
}

// withEachFault runs a test for each way in which a disk stops taking writes.
func withEachFault(t *testing.T, voters int, test func(c *cluster, afflict func(*node))) {
	for name, fault := range diskFaults {
		t.Run(name, func(t *testing.T) {
			run(t, voters, 0, func(c *cluster) {
				test(c, func(n *node) { fault(n.Disk) })
				for _, n := range c.Running() {
					mend(n)
				}
			})
		})
	}
}

// commits reports whether a command commits within limit.
func commits(c *cluster, n *node, rate int64, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(c.Context(), limit)
	defer cancel()
	return n.Member.Propose(ctx, setRate(rate)) == nil
}

func TestF29NodeThatCannotSaveFollowsFromMemoryAndHeals(t *testing.T) {
	withEachFault(t, 3, func(c *cluster, afflict func(*node)) {
		n := c.Follower()
		afflict(n)
		for rate := range int64(20) {
			if !commits(c, n, rate, 500*time.Millisecond) {
				c.Fatalf("command %d did not reach it", rate)
			}
		}
		c.Kill(1)
		c.Start(1) // The new leader's term cannot be saved either.
		overflow(c, n)
		c.Await(time.Second, "a lease", n.Member.Leased)

		mend(n)
		time.Sleep(time.Second)
		c.PowerOff(1, 2, 3)
		c.Start(n.ID)
		logged, err := n.Member.Logged()
		c.Must(err)
		if got := logged.Settings.RecoveryRate; got != 149 {
			c.Errorf("it has saved rate %d", got)
		}
	})
}

func TestF29NodeThatCannotSaveMakesNoQuorum(t *testing.T) {
	withEachFault(t, 3, func(c *cluster, afflict func(*node)) {
		c.Kill(3)
		afflict(c.Node(2))
		if commits(c, c.Node(1), 1, 10*time.Second) {
			c.Fatal("a command was committed with one durable copy")
		}
		c.Kill(1)
		c.Start(1)
		time.Sleep(10 * time.Second)
		if leader := c.Node(1).Member.Leader(); leader != 0 {
			c.Fatalf("node %d was elected with one durable vote", leader)
		}
		mend(c.Node(2))
		c.Must(c.Node(2).Member.Propose(c.Soon(), setRate(2)))
	})
}

func TestF29VoteThatCannotBeSavedIsNotGiven(t *testing.T) {
	withEachFault(t, 3, func(c *cluster, afflict func(*node)) {
		c.Kill(1, 3)
		afflict(c.Node(2)) // It has yet to notice.
		c.Start(1)
		for range 1000 {
			time.Sleep(10 * time.Millisecond)
			if leader := c.Node(2).Member.Leader(); c.Node(1).Member.Leader() != 0 {
				c.Fatalf("node %d was elected with one durable vote", leader)
			}
		}
	})
}

func TestF29LeaderThatCannotSaveHandsOver(t *testing.T) {
	withEachFault(t, 3, func(c *cluster, afflict func(*node)) {
		afflict(c.Node(1))
		began := time.Now()
		if !commits(c, c.Node(2), 1, time.Second) || !commits(c, c.Node(1), 2, 500*time.Millisecond) {
			c.Fatalf("commands still wait after %v", time.Since(began))
		}
		c.Logf("two commands took %v", time.Since(began))
	})
}

func TestF29LeaderWithNoHeirGrantsLeasesAndCommitsNothing(t *testing.T) {
	withEachFault(t, 1, func(c *cluster, afflict func(*node)) {
		n := c.Node(1)
		afflict(n)
		if commits(c, n, 1, time.Minute) {
			c.Fatal("a command was committed with no durable copy")
		}
		c.Must(n.Member.Sync(c.Soon()))
		c.Await(time.Second, "a lease", n.Member.Leased)
		mend(n)
		c.Must(n.Member.Propose(c.Soon(), setRate(2)))
	})
}

func TestSlowDisksStillCommit(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		for _, n := range c.Running() {
			n.Disk.SetLatency(200 * time.Millisecond)
		}
		for rate := range int64(5) {
			c.Must(c.Node(2).Member.Propose(c.Soon(), setRate(rate)))
		}
	})
}

// Nodes 1 and 2 alone have a command. If node 2 loses it and votes, node 3 leads without it.
func TestF20VoterThatLostItsLogDoesNotVote(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		c.Kill(3)
		c.Must(c.Node(2).Member.Propose(c.Soon(), setRate(4242)))
		c.Kill(1, 2)
		c.Node(2).Disk.Flip(logPath, 9<<10)
		c.Start(3)
		for range 2 { // It remembers over a restart.
			c.Start(2)
			time.Sleep(10 * time.Second)
			if leader := c.Node(3).Member.Leader(); leader != 0 {
				c.Fatalf("node %d leads", leader)
			}
			c.Kill(2)
		}
		c.Start(1)
		c.Start(2)
		c.Await(5*time.Second, "node 2 to rejoin", func() bool { return c.Node(2).Storage.Rejoining() == "" })
		c.Kill(1)
		c.Must(c.Node(3).Member.Sync(c.Soon()))
		if rate := rateOn(c.Node(3)); rate != 4242 {
			c.Errorf("the rate is %d", rate)
		}
	})
}

func TestF20LoneNodeGoesOnFromWhatIsLeftOnlyByReform(t *testing.T) {
	testcluster.Run(t, func(c *cluster) {
		n := c.Add("")
		c.Must(n.Member.Propose(c.Soon(), setRate(1)))
		c.Must(n.Member.Propose(c.Soon(), bulky(1)))
		c.Kill(1)
		n.Disk.Flip(logPath, 100<<10)
		c.Start(1)
		if commits(c, n, 2, 10*time.Second) {
			c.Fatal("it went on as if nothing were lost")
		}
		c.Must(n.Member.Reform(c.Soon(), func(*catalog.State) catalog.Recover { return catalog.Recover{} }))
		c.Must(n.Member.Sync(c.Soon()))
		if rateOn(n) != 1 {
			c.Errorf("the rate is %d", rateOn(n))
		}
	})
}

// Node 1 is away while node 4 takes the vote of node 3, and so does not know it for a voter.
func TestVoterThatMissedAChangeOfVotersElectsTheNewOne(t *testing.T) {
	run(t, 3, 1, func(c *cluster) {
		handOver(c, 2)
		c.Kill(1)
		_, office := c.Leader()
		c.Must(office.Promote(c.Soon(), 4))
		c.Must(office.Demote(c.Soon(), 3))
		c.Must(office.Propose(c.Soon(), setRate(4242)))
		c.Kill(2)
		c.Start(1)
		awaitSynced(c, 1, 5*time.Second)
		if rate := rateOn(c.Node(1)); rate != 4242 {
			c.Errorf("the rate is %d", rate)
		}
	})
}
