// Package testcluster runs the control plane of several nodes, and nothing else
// of them, on a simulated network under testing/synctest.
package testcluster

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/simnet"
	"github.com/kelpie/kelpie/internal/wire"
)

// patience is how long anything that a test waits for may take.
const patience = 10 * time.Second

// Dir is the directory of each node's storage.
const Dir = "/catalog"

// Node is a node that may be stopped and started. Each has one disk at first,
// with the node's own id.
type Node struct {
	ID      ids.Node
	Address string
	Disk    *fakedisk.Disk // Holds the storage, in Dir.
	Log     *slog.Logger
	// Floor is what the node is known to have applied, as of its next start.
	Floor consensus.Position

	// These are new at each start.
	Storage  *consensus.Storage
	Catalog  *catalog.Catalog
	Endpoint *wire.Endpoint
	Member   *consensus.Member
	Fatal    chan error

	identity pki.Identity
	stop     func()
}

// OpenOnDisk opens the storage on the node's Disk.
func (n *Node) OpenOnDisk() (*consensus.Storage, error) {
	return consensus.OpenStorageOn(n.Disk.FS(), Dir)
}

// Cluster is a set of nodes.
type Cluster struct {
	*testing.T
	Net *simnet.Net
	// Extend, if set, adds services to a node before it serves, and returns
	// what stops them.
	Extend func(*Node) (stop func())
	// Open opens a node's storage, at each start. It defaults to Node.OpenOnDisk.
	Open func(*Node) (*consensus.Storage, error)
	// Format is the newest that the nodes say they read. It defaults to the first.
	Format catalog.Format

	id        ids.Cluster
	authority pki.Authority
	nodes     map[ids.Node]*Node
	addresses sync.Map // Where each node was when it joined.
}

// Run runs a test on a cluster that has no nodes yet.
func Run(t *testing.T, test func(*Cluster)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		c := &Cluster{T: t, Net: simnet.New(1), Open: (*Node).OpenOnDisk, id: 1, nodes: map[ids.Node]*Node{}}
		var err error
		c.authority, err = pki.NewAuthority(c.id)
		c.Must(err)
		c.Net.SetLatency(100*time.Microsecond, time.Millisecond)
		defer func() {
			for _, n := range c.Running() {
				c.Stop(n.ID)
			}
		}()
		test(c)
	})
}

// Host returns the name of a node on the network, and in the catalog.
func Host(id ids.Node) string { return fmt.Sprint("n", id) }

// Must ends the test on an error.
func (c *Cluster) Must(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// Soon returns a context that outlasts anything that should succeed.
func (c *Cluster) Soon() context.Context {
	ctx, cancel := context.WithTimeout(c.Context(), patience)
	c.Cleanup(cancel)
	return ctx
}

// Await returns how long it took for done to hold, which must be within limit.
func (c *Cluster) Await(limit time.Duration, what string, done func() bool) time.Duration {
	c.Helper()
	began := time.Now()
	for !done() {
		if time.Since(began) > limit {
			c.Fatalf("after %v: still waiting for %s", limit, what)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return time.Since(began)
}

// Node returns a node, running or not.
func (c *Cluster) Node(id ids.Node) *Node { return c.nodes[id] }

// Running returns the nodes that are started, in order.
func (c *Cluster) Running() (nodes []*Node) {
	for _, id := range slices.Sorted(maps.Keys(c.nodes)) {
		if c.nodes[id].stop != nil {
			nodes = append(nodes, c.nodes[id])
		}
	}
	return nodes
}

// Office returns the office of a node that leads now, or nil.
func (n *Node) Office() *consensus.Office {
	if n.Member.Leader() != n.ID {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Microsecond)
	defer cancel()
	return n.Member.AwaitOffice(ctx)
}

// Leader waits until exactly one node leads, and returns it with its office.
func (c *Cluster) Leader() (leader *Node, office *consensus.Office) {
	c.Helper()
	c.Await(patience, "one leader", func() bool {
		found := 0
		for _, n := range c.Running() {
			if o := n.Office(); o != nil {
				leader, office, found = n, o, found+1
			}
		}
		return found == 1
	})
	return leader, office
}

// Follower returns a running node that does not lead, a voter if there is one.
func (c *Cluster) Follower(except ...ids.Node) *Node {
	c.Helper()
	leader, _ := c.Leader()
	for _, id := range slices.Concat(leader.Member.Voters(), leader.Member.Members()) {
		if id != leader.ID && c.nodes[id].stop != nil && !slices.Contains(except, id) {
			return c.nodes[id]
		}
	}
	c.Fatal("there is no follower")
	return nil
}
