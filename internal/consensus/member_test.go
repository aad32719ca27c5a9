package consensus_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
)

func TestCommandsTakeAFewRoundTripsFromAnyNode(t *testing.T) {
	run(t, 3, 2, func(c *cluster) {
		for i, n := range c.Running() {
			began := time.Now()
			c.Must(n.Member.Propose(c.Soon(), setRate(int64(i+1))))
			if took := time.Since(began); rateOn(n) != int64(i+1) || took > 20*time.Millisecond {
				t.Errorf("on node %d the rate is %d after %v", n.ID, rateOn(n), took)
			}
		}
		c.Await(20*time.Millisecond, "every node to apply the last", func() bool { return rateOn(c.Node(2)) == 5 && rateOn(c.Node(4)) == 5 })
		if err := c.Node(5).Member.Propose(c.Soon(), setRate(-1)); !catalog.Refused(err, catalog.Invalid) {
			t.Errorf("a bad setting gave %v", err)
		}
	})
}

func TestQuietClusterKeepsItsLeader(t *testing.T) {
	run(t, 3, 2, func(c *cluster) {
		leader, office := c.Leader()
		for range 300 {
			time.Sleep(77 * time.Millisecond)
			for _, n := range c.Running() {
				if n.Member.Leader() != leader.ID || office.Context().Err() != nil {
					t.Fatalf("node %d takes node %d for the leader", n.ID, n.Member.Leader())
				}
			}
		}
	})
}

func TestProposalOutlivesTheLeader(t *testing.T) {
	for name, lose := range map[string]func(*cluster, *node){
		"killed":      func(c *cluster, n *node) { c.Kill(n.ID) },
		"powered off": func(c *cluster, n *node) { c.PowerOff(n.ID) },
		"cut off":     func(c *cluster, n *node) { c.Net.Isolate(host(n.ID)) },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 3, 1, func(c *cluster) {
				old, _ := c.Leader()
				began := time.Now()
				lose(c, old)
				c.Must(c.Node(4).Member.Propose(c.Soon(), setRate(7)))
				if leader := c.Node(4).Member.Leader(); leader == old.ID || leader == 0 || time.Since(began) > 3*time.Second {
					c.Errorf("node %d leads after %v", leader, time.Since(began))
				}
			})
		})
	}
}

func TestForwardedProposalsApplyOnceThoughRepliesAreLost(t *testing.T) {
	run(t, 3, 1, func(c *cluster) {
		const proposers, each = 4, 25
		n, before := c.Node(4), c.Node(4).Catalog.State().Epoch
		var all sync.WaitGroup
		var finished atomic.Int32
		for range proposers {
			all.Go(func() {
				defer finished.Add(1)
				for range each {
					if err := n.Member.Propose(c.Context(), setRate(1)); err != nil {
						c.Error(err)
					}
				}
			})
		}
		for i := 0; finished.Load() < proposers; i++ {
			time.Sleep(23 * time.Millisecond)
			leader, _ := c.Leader()
			c.Net.Reset(host(leader.ID), host(n.ID))
			if i == 3 {
				c.Kill(leader.ID)
			}
		}
		all.Wait()
		c.Must(n.Member.Sync(c.Soon()))
		if applied := n.Catalog.State().Epoch - before; applied != proposers*each {
			c.Errorf("%d proposals were applied %d times", proposers*each, applied)
		}
	})
}

func TestDeposedLeaderDoesNotAnswerSync(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		old, _ := c.Leader()
		c.Net.Isolate(host(old.ID))
		ctx, cancel := context.WithTimeout(c.Context(), time.Second)
		defer cancel()
		err := old.Member.Sync(ctx)
		if !errors.Is(err, consensus.ErrNoQuorum) || !errors.Is(err, context.DeadlineExceeded) ||
			!strings.Contains(err.Error(), "2 of its voters (n1, n2, n3)") {
			c.Errorf("Sync gave %v", err)
		}
	})
}

func TestReturningNodeCatchesUpAtOnce(t *testing.T) {
	for name, move := range map[string]string{"at its address": "n3:7000", "at a new one": "elsewhere:7001"} {
		t.Run(name, func(t *testing.T) {
			run(t, 3, 0, func(c *cluster) {
				c.PowerOff(3)
				for i := range 30 {
					c.Must(c.Node(1).Member.Propose(c.Soon(), setRate(int64(i+1))))
					time.Sleep(2 * time.Second)
				}
				c.Node(3).Address = move
				c.Start(3)
				awaitSynced(c, 3, 600*time.Millisecond)
				if rateOn(c.Node(3)) != 30 {
					c.Errorf("it is synced at rate %d", rateOn(c.Node(3)))
				}
			})
		})
	}
}

func TestClosingLeaderHandsOver(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		old, _ := c.Leader()
		began := time.Now()
		c.Stop(old.ID)
		c.Must(c.Running()[0].Member.Propose(c.Soon(), setRate(1)))
		if took := time.Since(began); took > 100*time.Millisecond {
			c.Errorf("the next command was done after %v", took)
		}
	})
}

func TestCloseIsPromptAndEndsCallsWhileCutOff(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		leader, _ := c.Leader()
		c.Net.Isolate(host(leader.ID))
		result := make(chan error)
		go func() { result <- leader.Member.Propose(context.Background(), setRate(1)) }()
		time.Sleep(time.Millisecond)
		if took := c.Stop(leader.ID); took > time.Second {
			c.Errorf("Close took %v", took)
		}
		if err := <-result; err == nil {
			c.Error("a proposal succeeded without a quorum")
		}
	})
}

func TestUnreadableEntries(t *testing.T) {
	const newer = `{"Version":99,"ID":1,"Name":"set","Body":{}}`
	run(t, 3, 0, func(c *cluster) {
		leader, office := c.Leader()
		if err := c.Follower().Member.ProposeEntry(c.Soon(), newer); !catalog.Refused(err, catalog.Conflict) {
			c.Fatalf("the leader took a command that it cannot read: %v", err)
		}
		epoch := leader.Catalog.State().Epoch
		_ = office.CommitEntry(c.Soon(), newer)
		if err := awaitFatal(c, leader); !strings.Contains(err.Error(), "format 99") {
			c.Errorf("it stopped with: %v", err)
		}
		if err := leader.Member.Propose(c.Soon(), setRate(1)); err == nil || leader.Catalog.State().Epoch != epoch {
			c.Errorf("it went on past the entry: %v", err)
		}
	})
}

func TestRemovedNodeLearnsOfIt(t *testing.T) {
	for name, away := range map[string]bool{"from its catalog": false, "from its peers": true} {
		t.Run(name, func(t *testing.T) {
			run(t, 1, 1, func(c *cluster) {
				_, office := c.Leader()
				if away {
					c.Kill(2)
				}
				c.Must(office.ProposeUnleased(c.Soon(), nil, func(u catalog.Unleased) catalog.Command {
					return catalog.RemoveNode{Unleased: u, Node: 2}
				}))
				if away {
					c.Start(2)
				}
				if err := awaitFatal(c, c.Node(2)); !errors.Is(err, consensus.ErrRemoved) {
					c.Errorf("it stopped with: %v", err)
				}
			})
		})
	}
}

func TestReformThatIsRefusedChangesNothing(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		c.Kill(2, 3)
		err := c.Node(1).Member.Reform(c.Soon(), func(*catalog.State) catalog.Recover {
			return catalog.Recover{Disks: []ids.Disk{1, 2, 3}}
		})
		if !catalog.Refused(err, catalog.Conflict) || len(c.Node(1).Member.Voters()) != 3 {
			c.Fatalf("Reform gave %v, and left voters %v", err, c.Node(1).Member.Voters())
		}
		c.Start(2)
		c.Must(c.Node(1).Member.Propose(c.Soon(), setRate(1)))
	})
}

// The catalog is the disks' only fence, and they go on serving meanwhile.
func TestReformThatIsRefusedDoesNotRewindTheCatalog(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		n := c.Node(1)
		overflow(c, n)
		time.Sleep(time.Second)
		c.Must(n.Member.Propose(c.Soon(), setRate(777)))
		c.Kill(2, 3)
		before := n.Catalog.State()
		err := n.Member.Reform(c.Soon(), func(*catalog.State) catalog.Recover {
			return catalog.Recover{Disks: []ids.Disk{1, 2, 3}}
		})
		if now := n.Catalog.State(); err == nil || now != before {
			c.Fatalf("Reform gave %v, and took the catalog from epoch %d to %d", err, before.Epoch, now.Epoch)
		}
		c.Start(2)
		c.Must(n.Member.Propose(c.Soon(), setRate(1)))
		c.Must(c.Node(2).Member.Sync(c.Soon()))
		if own, other := n.Catalog.State().Epoch, c.Node(2).Catalog.State().Epoch; own != before.Epoch+1 || other != own {
			c.Errorf("after one command at epoch %d, the nodes are at %d and %d", before.Epoch, own, other)
		}
	})
}
