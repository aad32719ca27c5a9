package consensus_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/ids"
)

const rightRate, wrongRate = 4242, 4243

// runComparing tests three voters that compare their catalogs, and have the right rate.
func runComparing(t *testing.T, test func(c *cluster)) {
	t.Helper()
	testcluster.Run(t, func(c *cluster) {
		c.Format = catalog.NewestFormat
		grow(c, 3, 0)
		c.Must(c.Node(1).Member.Propose(c.Soon(), setRate(rightRate)))
		time.Sleep(time.Second)
		test(c)
	})
}

// giveWrongRate changes the storage of a node that is down, checksums and all.
func giveWrongRate(c *cluster, n *node) {
	c.Helper()
	s, err := n.OpenOnDisk()
	c.Must(err)
	c.Must(s.Tamper(`"RecoveryRate":4242`, `"RecoveryRate":4243`))
	c.Must(s.Close())
}

// wantOutvoted checks that a node stops, and has the right catalog after its next start.
func wantOutvoted(c *cluster, n *node) {
	c.Helper()
	c.Await(time.Minute, "it to stop", func() bool { return len(n.Fatal) > 0 })
	if err := <-n.Fatal; !errors.Is(err, consensus.ErrDiverged) {
		c.Fatalf("it stopped with %v", err)
	}
	c.PowerOff(n.ID)
	c.Start(n.ID)
	c.Await(5*time.Second, "it to rejoin", func() bool { return n.Storage.Rejoining() == "" })
	time.Sleep(time.Minute)
	for _, n := range c.Running() {
		if rateOn(n) != rightRate || len(n.Fatal) > 0 || n.Member.Disputed() != nil {
			c.Errorf("node %d has rate %d, %d failures and disputes with %v", n.ID, rateOn(n), len(n.Fatal), n.Member.Disputed())
		}
	}
}

func TestF19NodeWithAnotherCatalogNeverServesIt(t *testing.T) {
	for name, compacted := range map[string]bool{"in its log": false, "in its snapshot": true} {
		t.Run(name, func(t *testing.T) {
			runComparing(t, func(c *cluster) {
				n := c.Node(2)
				if compacted {
					c.Must(n.Member.Compact())
				}
				c.Kill(2)
				giveWrongRate(c, n)
				c.Start(2)
				select {
				case <-n.Member.Synced():
					c.Fatalf("it serves with rate %d", rateOn(n))
				case <-time.After(5 * time.Second):
				}
				wantOutvoted(c, n)
			})
		})
	}
}

func TestF19LeaderWithAnotherCatalogDoesNotPassItOn(t *testing.T) {
	runComparing(t, func(c *cluster) {
		// Node 4 needs the whole catalog. Node 1 leads, and only node 2 contradicts it.
		late := c.Add("")
		c.Kill(1, 3, late.ID)
		giveWrongRate(c, c.Node(1))
		c.Start(1)
		if leader, _ := c.Leader(); leader.ID != 1 {
			handOver(c, 1)
		}
		_, office := c.Leader()
		c.Must(office.Add(c.Soon(), late.ID))
		c.Start(late.ID)
		time.Sleep(time.Minute)
		if rateOn(late) == wrongRate || !slices.Equal(c.Node(1).Member.Disputed(), []ids.Node{2}) {
			c.Fatalf("the late node has rate %d, and the leader disputes with %v", rateOn(late), c.Node(1).Member.Disputed())
		}
		c.Start(3)
		wantOutvoted(c, c.Node(1))
	})
}

func TestF19CatalogThatGoesWrongInMemoryIsFoundOut(t *testing.T) {
	runComparing(t, func(c *cluster) {
		c.Node(3).Catalog.State().Settings.RecoveryRate = wrongRate
		c.Must(c.Node(1).Member.Propose(c.Soon(), catalog.Set{}))
		wantOutvoted(c, c.Node(3))
	})
}
