package faults

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// addressed is a cluster whose nodes find their own addresses, as they do by default.
type addressed struct {
	*rig.Cluster
	t     *testing.T
	hosts map[*rig.Node]string
	data  []byte
}

func newAddressed(t *testing.T) addressed {
	c := addressed{t: t, hosts: map[*rig.Node]string{}, data: rig.Pattern(1, mib)}
	c.Cluster = rig.NewCluster(t, 3, rig.NewNetwork(t).Attach, func(n *rig.Node) {
		c.hosts[n], _, _ = net.SplitHostPort(n.Listen)
		n.Listen = ":7420"
	})
	c.Any().Run("volume", "create", "a", "64M")
	c.Any().Write("a", 0, c.data)
	return c
}

// ip runs the command ip in a node's network namespace.
func (c addressed) ip(n *rig.Node, format string, args ...any) {
	c.t.Helper()
	rig.Run(c.t, slices.Concat(n.Wrapper, []string{"ip"}, strings.Fields(fmt.Sprintf(format, args...)))...)
}

// addLocalBridge gives a host an address that no other can dial, as libvirt and Docker do.
func (c addressed) addLocalBridge(n *rig.Node, name, address string) {
	c.t.Helper()
	c.ip(n, "link add name %[1]s up type veth peer name %[1]s-peer", name)
	c.ip(n, "link set dev %s-peer up", name)
	c.ip(n, "address add %s/24 dev %s", address, name)
}

// bootWithoutAddress restarts a node on a host that is still waiting for its address.
func (c addressed) bootWithoutAddress(n *rig.Node) {
	c.t.Helper()
	n.Kill()
	c.ip(n, "address flush dev eth0")
	n.Start()
}

func (c addressed) giveAddress(n *rig.Node) {
	c.t.Helper()
	c.ip(n, "address add %s/24 dev eth0", c.hosts[n])
}

// healed checks that the catalog has each host's address, and that it is enough for
// nodes that have forgotten all else.
func (c addressed) healed() {
	c.t.Helper()
	c.AwaitHealthy()
	for i, n := range c.Nodes {
		rig.Await(c.t, "the catalog to have the address of "+n.Name, func() bool {
			return n.Status().Nodes[i].Address == c.hosts[n]+":7420"
		})
	}
	c.KillAll()
	c.StartAll()
	c.AwaitHealthy()
	for _, n := range c.Nodes {
		n.Verify("a", 0, c.data)
		n.Write("a", mib, c.data)
	}
}

func TestF27OneHostGetsItsAddressLate(t *testing.T) {
	t.Parallel()
	c := newAddressed(t)
	late := c.Nodes[2]
	c.bootWithoutAddress(late)
	c.giveAddress(late)
	c.healed()

	c.bootWithoutAddress(late)
	awaitProblem(t, late, "does not have the address "+c.hosts[late])
}

func TestF27EveryHostGetsItsAddressLate(t *testing.T) {
	t.Parallel()
	c := newAddressed(t)
	c.KillAll()
	// Until then the first has no address, the second a useless one, and the third two.
	c.addLocalBridge(c.Nodes[1], "virbr0", "198.51.100.1")
	c.addLocalBridge(c.Nodes[2], "virbr0", "198.51.100.1")
	c.addLocalBridge(c.Nodes[2], "docker0", "203.0.113.1")
	for _, n := range c.Nodes {
		c.bootWithoutAddress(n)
	}
	for _, n := range c.Nodes {
		c.giveAddress(n)
	}
	c.healed()
}

func TestF27AHostGetsAnotherAddressLate(t *testing.T) {
	t.Parallel()
	c := newAddressed(t)
	moved := c.Nodes[2]
	c.addLocalBridge(moved, "virbr0", "198.51.100.1")
	c.bootWithoutAddress(moved)
	c.hosts[moved] = "192.0.2.77"
	c.giveAddress(moved)
	c.healed()
}

func TestF27ANodeJoinsWithTheAddressThatCameAfterItsStart(t *testing.T) {
	t.Parallel()
	network := rig.NewNetwork(t)
	c := addressed{Cluster: rig.NewCluster(t, 1, network.Attach), t: t, hosts: map[*rig.Node]string{}}
	n := rig.NewNode(t, "n2")
	network.Attach(n)
	c.hosts[n], _, _ = net.SplitHostPort(n.Listen)
	n.Listen = ":7420"
	c.ip(n, "address flush dev eth0")
	n.Start()
	c.giveAddress(n)
	n.Run("cluster", "join", c.Token())
	c.AwaitHealthy()
}
