package consensus_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
)

type (
	cluster = testcluster.Cluster
	node    = testcluster.Node
)

const logPath = testcluster.Dir + "/log"

var host = testcluster.Host

// run tests a cluster whose first nodes vote.
func run(t *testing.T, voters, others int, test func(c *cluster)) {
	t.Helper()
	testcluster.Run(t, func(c *cluster) {
		grow(c, voters, others)
		test(c)
	})
}

func grow(c *cluster, voters, others int) {
	c.Helper()
	for i := range voters + others {
		n := c.Add("")
		_, office := c.Leader()
		c.Must(office.Add(c.Soon(), n.ID))
		c.Must(n.Member.Sync(c.Soon()))
		if i < voters {
			c.Must(office.Promote(c.Soon(), n.ID))
		}
	}
	time.Sleep(10 * time.Millisecond) // For the last promotion to reach every node.
}

func setRate(rate int64) catalog.Set { return catalog.Set{RecoveryRate: &rate} }

func rateOn(n *node) int64 { return n.Catalog.State().Settings.RecoveryRate }

// bulky is a command as large as a new placement.
func bulky(i int) catalog.Command {
	path := fmt.Sprint(i, strings.Repeat("x", 200<<10))
	return catalog.Announce{Node: 1, Name: "n1", Zone: "n1", Disks: []catalog.Disk{{ID: 1, Path: path}}}
}

// overflow commits enough for the start of the log to be dropped.
func overflow(c *cluster, n *node) {
	c.Helper()
	for i := range 150 {
		c.Must(n.Member.Propose(c.Soon(), setRate(int64(i))))
	}
	for i := range 21 {
		c.Must(n.Member.Propose(c.Soon(), bulky(i)))
	}
}

func awaitSynced(c *cluster, id ids.Node, limit time.Duration) {
	c.Helper()
	select {
	case <-c.Node(id).Member.Synced():
	case <-time.After(limit):
		c.Fatalf("node %d has not caught up after %v", id, limit)
	}
}

func awaitFatal(c *cluster, n *node) error {
	c.Helper()
	select {
	case err := <-n.Fatal:
		return err
	case <-c.Soon().Done():
		c.Fatalf("node %d goes on", n.ID)
		return nil
	}
}

// mend ends the faults of a node's disk.
func mend(n *node) {
	n.Disk.Release()
	n.Disk.Fail(false)
	n.Disk.FailSyncs(false)
	n.Disk.SetLatency(0)
	n.Disk.SetCapacity(fakedisk.DefaultCapacity)
}
