// Package sim runs whole clusters of real nodes in one test, on a fake network,
// fake disks and a fake clock.
//
// A story names its faults and checks the bytes: see Run. Package schedule
// draws stories at random.
package sim

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/simnet"
)

// Sizes, for stories.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

// patience is how long, on the fake clock, a story waits for anything.
const patience = 5 * time.Minute

// Cluster is nodes named n1, n2 and so on. Those of its methods that return no
// error fail the test, and are for the story's own goroutine.
type Cluster struct {
	*testing.T
	Net *simnet.Net

	options      options
	trace        *trace
	clients      atomic.Int64
	certificates sync.Map // See cleartext.

	mu     sync.Mutex
	nodes  []*Node
	latest *catalog.State
}

// Run starts a cluster, waits until it is healthy, and tells the story. If the
// test fails, it prints what happened and what the nodes logged.
func Run(t *testing.T, nodes int, story func(*Cluster), with ...Option) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		o := newOptions(with)
		o.nodes = nodes
		c := &Cluster{T: t, Net: simnet.New(o.seed), options: o, trace: newTrace()}
		t.Cleanup(c.end)
		for range nodes {
			c.AddNode()
		}
		c.AwaitHealthy()
		c.setGroups()
		story(c)
	})
}

func (c *Cluster) setGroups() {
	if c.options.groups == ids.GroupsPerPolicy {
		return
	}
	c.OK(c.Leader().Parts().Consensus.Propose(c.Patiently(), catalog.SetGroups{Groups: c.options.groups}))
}

func (c *Cluster) end() {
	if c.Failed() || *printTrace {
		c.Log(c.trace)
	}
	for _, n := range c.Nodes() {
		n.halt(killed)
	}
}

// AddNode starts one more node, and returns when it has joined.
func (c *Cluster) AddNode() *Node {
	c.Helper()
	if len(c.Nodes()) == 0 {
		n := c.NewNode()
		c.OK(n.Daemon().Init(c.Patiently()))
		return n
	}
	token, err := c.Admin().Token(c.Patiently(), api.TokenRequest{TTLSeconds: patience.Seconds()})
	c.OK(err)
	n := c.NewNode()
	c.OK(n.Daemon().Join(c.Patiently(), token.Token))
	return n
}

// NewNode starts one more node, and leaves it outside the cluster.
func (c *Cluster) NewNode() *Node {
	c.Helper()
	n := newNode(c, len(c.Nodes()))
	// A node that is added later is a zone of its own, so that it can stand in for any.
	if number := len(c.Nodes()); c.options.zones > 0 && number < c.options.nodes {
		n.Config.Zone = fmt.Sprint("rack", number%c.options.zones+1)
	}
	c.OK(n.Start())
	c.mu.Lock()
	defer c.mu.Unlock()
	c.nodes = append(c.nodes, n)
	return n
}

// Nodes returns every node that was ever made, in order.
func (c *Cluster) Nodes() []*Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.nodes
}

// Node returns the node of that name.
func (c *Cluster) Node(name string) *Node {
	for _, n := range c.Nodes() {
		if n.Name == name {
			return n
		}
	}
	panic(fmt.Sprintf("sim: there is no node %q", name))
}

// Kill ends a node as kill -9 does: its peers get resets, and its disks keep all.
func (c *Cluster) Kill(name string) { c.Node(name).halt(killed) }

// PowerOff ends a node in silence. Its disks lose or tear what was not synced,
// even if the node had been killed or stopped before.
func (c *Cluster) PowerOff(name string) { c.Node(name).halt(poweredOff) }

// PowerOffAll is PowerOff for every node at one instant.
func (c *Cluster) PowerOffAll() {
	var all sync.WaitGroup
	for _, n := range c.Nodes() {
		all.Go(func() { n.halt(poweredOff) })
	}
	all.Wait()
}

// Stop ends a node as SIGTERM does.
func (c *Cluster) Stop(name string) { c.Node(name).halt(stopped) }

// PowerOn starts a node again, however it ended. It does not wait for the others.
func (c *Cluster) PowerOn(name string) {
	c.Helper()
	c.OK(c.Node(name).Start())
}

// newest returns the running member with the newest catalog.
func (c *Cluster) newest() (newest *Node, state *catalog.State) {
	c.Helper()
	for _, n := range c.Nodes() {
		if p := n.Parts(); p != nil && (state == nil || p.Catalog.State().Epoch > state.Epoch) {
			newest, state = n, p.Catalog.State()
		}
	}
	if newest == nil {
		c.Fatal("no member of the cluster is running")
	}
	return newest, state
}

// State returns the newest catalog that a running node has.
func (c *Cluster) State() *catalog.State {
	c.Helper()
	_, state := c.newest()
	return state
}

// Latest returns the newest catalog that any node has had, even one that is down.
// Any goroutine may call it.
func (c *Cluster) Latest() *catalog.State {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		if d := n.boot.Load().daemon.Load(); d != nil && d.Parts() != nil {
			if state := d.Parts().Catalog.State(); c.latest == nil || state.Epoch > c.latest.Epoch {
				c.latest = state
			}
		}
	}
	return c.latest
}

// Admin returns the commands of the first node that has the newest catalog.
func (c *Cluster) Admin() *admin.Admin {
	c.Helper()
	n, _ := c.newest()
	return n.Admin()
}

// Leader waits for a node that takes itself for the leader.
func (c *Cluster) Leader() (leader *Node) {
	c.Helper()
	c.Await("a leader", func() bool {
		leader = c.Leading()
		return leader != nil
	})
	return leader
}

// Leading returns a node that takes itself for the leader now, or nil.
func (c *Cluster) Leading() *Node {
	for _, n := range c.Nodes() {
		if p := n.Parts(); p != nil && p.Consensus.Leader() == p.Self {
			return n
		}
	}
	return nil
}

// AwaitHealthy waits until the cluster is healthy and has nothing left to do.
func (c *Cluster) AwaitHealthy() {
	c.Helper()
	var status api.Status
	if !c.poll(func() bool { status = c.Admin().Status(c.Context()); return status.AtRest() }) {
		c.Fatalf("the cluster is still %s after %v\nproblems: %q\npending: %q", status.Health, patience, status.Problems, status.Pending)
	}
	c.Tracef("the cluster is healthy")
}

// Await waits until done reports true.
func (c *Cluster) Await(what string, done func() bool) {
	c.Helper()
	if !c.poll(done) {
		c.Fatalf("waited %v for %s", patience, what)
	}
}

func (c *Cluster) poll(done func() bool) bool {
	return poll.Until(c.Patiently(), func() (bool, error) { return done(), nil }) == nil
}

// Patiently returns a context that ends a call which would otherwise hang.
func (c *Cluster) Patiently() context.Context { return c.Within(patience) }

// Within returns a context that ends after some time on the fake clock.
func (c *Cluster) Within(limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(c.Context(), limit)
	c.Cleanup(cancel)
	return ctx
}

// OK ends the test if there is an error.
func (c *Cluster) OK(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

// Began returns the time that the trace counts from.
func (c *Cluster) Began() time.Time { return c.trace.began }

// Tracef adds a line to what is printed if the test fails.
func (c *Cluster) Tracef(format string, args ...any) { c.trace.add(fmt.Sprintf(format, args...)) }
