package rig

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// Cluster is some nodes, named n1, n2 and so on.
type Cluster struct {
	Nodes []*Node
	t     testing.TB
}

// NewCluster starts a healthy cluster. Each option adjusts every node before it
// first starts.
func NewCluster(t testing.TB, nodes int, options ...func(*Node)) *Cluster {
	t.Helper()
	c := &Cluster{t: t}
	for range nodes {
		c.Add(options...)
	}
	c.AwaitHealthy()
	return c
}

// Add starts another node, and makes it a member.
func (c *Cluster) Add(options ...func(*Node)) *Node {
	c.t.Helper()
	n := NewNode(c.t, fmt.Sprintf("n%d", len(c.Nodes)+1))
	for _, adjust := range options {
		adjust(n)
	}
	n.Start()
	if len(c.Nodes) == 0 {
		n.Run("cluster", "init")
	} else {
		n.Run("cluster", "join", c.Token())
	}
	c.Nodes = append(c.Nodes, n)
	return n
}

// Any returns the first node that is running.
func (c *Cluster) Any() *Node {
	c.t.Helper()
	return c.find("no node is running", (*Node).Running)
}

// Leader returns the catalog's leader, once there is one.
func (c *Cluster) Leader() *Node {
	c.t.Helper()
	var name string
	Await(c.t, "a leader", func() bool {
		name = c.Any().Status().Leader
		return name != ""
	})
	return c.find("the leader is a stranger", func(n *Node) bool { return n.Name == name })
}

func (c *Cluster) find(otherwise string, match func(*Node) bool) *Node {
	c.t.Helper()
	i := slices.IndexFunc(c.Nodes, match)
	if i < 0 {
		c.t.Fatal(otherwise)
	}
	return c.Nodes[i]
}

// Token returns a new join token.
func (c *Cluster) Token() string {
	c.t.Helper()
	return strings.TrimSpace(c.Any().Run("cluster", "token"))
}

// AwaitHealthy waits until health is ok and no data is moving.
func (c *Cluster) AwaitHealthy() {
	c.t.Helper()
	c.Any().Run("cluster", "wait", "--timeout", (Patience * 3 / 4).String())
}

// KillAll kills every node at nearly the same moment.
func (c *Cluster) KillAll() {
	c.t.Helper()
	running := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *Node) bool { return !n.Running() })
	for _, n := range running {
		n.Freeze()
	}
	for _, n := range running {
		n.Kill()
	}
}

// StartAll starts the nodes that are not running.
func (c *Cluster) StartAll() {
	c.t.Helper()
	for _, n := range c.Nodes {
		if !n.Running() {
			n.Start()
		}
	}
}
