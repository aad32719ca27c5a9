package rig

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// Network joins nodes by a bridge, and can cut the links between them. The
// bridge and each node have a network namespace. These have no names: each
// lasts as long as a process of the test, so not even kill -9 leaves one behind.
type Network struct {
	t      testing.TB
	bridge namespace
	ports  map[*Node]string // The bridge's end of each node's cable.
	hosts  map[*Node]namespace
}

// namespace is held by a process that does nothing else.
type namespace struct{ *Process }

// NewNetwork returns a network without nodes. It needs root or user namespaces.
func NewNetwork(t testing.TB) *Network {
	t.Helper()
	Need(t, "unshare", "nsenter", "ip", "nft")
	unshare := []string{"unshare", "--net"}
	if os.Geteuid() != 0 {
		unshare = append(unshare, "--map-root-user")
	}
	if r := Try(t, append(unshare, "true")...); r.Code != 0 {
		lack(t, "cannot make a network namespace; run as root, or allow user namespaces: "+r.Stderr)
	}
	w := &Network{t: t, bridge: newNamespace(t, unshare), ports: map[*Node]string{}, hosts: map[*Node]namespace{}}
	w.bridge.run("ip link add name bridge0 up type bridge")
	w.bridge.run("nft add table bridge faults; add chain bridge faults cuts { type filter hook forward priority 0; }")
	return w
}

// Attach is an option for NewCluster that puts a node on the network. Clients
// then reach it only by its sockets.
func (w *Network) Attach(n *Node) {
	w.t.Helper()
	number := len(w.ports) + 1
	port, host := fmt.Sprint("port", number), fmt.Sprint("192.0.2.", number)
	inside := newNamespace(w.t, append(w.bridge.enter(), "unshare", "--net"))
	w.bridge.run("ip link add name %s up master bridge0 type veth peer name eth0 netns %d", port, inside.PID())
	inside.run("ip address add %s/24 dev eth0", host)
	inside.run("ip link set dev eth0 up")
	inside.run("ip link set dev lo up")
	w.hosts[n] = inside
	w.ports[n], n.Listen, n.Wrapper = port, host+":7420", slices.Concat(inside.enter(), n.Wrapper)
}

// Drop silently loses all that one node sends to another.
func (w *Network) Drop(from, to *Node) {
	w.t.Helper()
	w.bridge.run("nft add rule bridge faults cuts iifname %s oifname %s drop", w.ports[from], w.ports[to])
}

// Jumbo is an option, to follow Attach, that has a node send frames of up to 9,000
// bytes. It turns off segmentation offload, so that the bridge sees them as a switch would.
func (w *Network) Jumbo(n *Node) {
	w.t.Helper()
	w.bridge.run("ip link set dev %s mtu 9000", w.ports[n])
	w.hosts[n].run("ip link set dev eth0 mtu 9000 gso_max_segs 1")
}

// DropLarge silently loses the packets of over limit bytes from one node to another.
func (w *Network) DropLarge(from, to *Node, limit int) {
	w.t.Helper()
	w.bridge.run("nft add rule bridge faults cuts iifname %s oifname %s meta length gt %d drop", w.ports[from], w.ports[to], limit)
}

// LimitPort is DropLarge for all that passes a node's port, both ways.
func (w *Network) LimitPort(n *Node, limit int) {
	w.t.Helper()
	w.bridge.run("nft add rule bridge faults cuts iifname %[1]s meta length gt %[2]d drop; "+
		"add rule bridge faults cuts oifname %[1]s meta length gt %[2]d drop", w.ports[n], limit)
}

// Split loses all that passes between some nodes and the rest, both ways.
func (w *Network) Split(some ...*Node) {
	w.t.Helper()
	var ports []string
	for _, n := range some {
		ports = append(ports, w.ports[n])
	}
	w.bridge.run("nft add rule bridge faults cuts iifname { %[1]s } oifname != { %[1]s } drop; "+
		"add rule bridge faults cuts iifname != { %[1]s } oifname { %[1]s } drop", strings.Join(ports, ", "))
}

// Heal undoes every Drop, DropLarge, LimitPort and Split.
func (w *Network) Heal() {
	w.t.Helper()
	w.bridge.run("nft flush chain bridge faults cuts")
}

// Traffic returns the bytes that a node has sent and received, with all headers.
func (w *Network) Traffic(n *Node) int64 {
	w.t.Helper()
	const receivedField, sentField = 0, 8
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/dev", w.bridge.PID()))
	Check(w.t, err)
	_, row, _ := strings.Cut(string(table), w.ports[n]+":")
	var total int64
	for _, field := range []int{receivedField, sentField} {
		count, err := strconv.ParseInt(strings.Fields(row)[field], 10, 64)
		Check(w.t, err)
		total += count
	}
	return total
}

func newNamespace(t testing.TB, unshare []string) namespace {
	t.Helper()
	p := start(t, slices.Concat(unshare, []string{"sleep", "infinity"}))
	// Until it has become sleep, the process may be in the host's namespace.
	Await(t, "a network namespace", func() bool {
		if !p.Running() {
			t.Fatalf("%s failed: %s", p, p.Output())
		}
		command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.PID()))
		return strings.HasPrefix(string(command), "sleep\x00")
	})
	return namespace{p}
}

// enter returns a command that execs its arguments in the namespace.
func (ns namespace) enter() []string {
	command := []string{"nsenter", "--target", strconv.Itoa(ns.PID()), "--net"}
	if os.Geteuid() != 0 {
		command = append(command, "--user", "--preserve-credentials")
	}
	return command
}

func (ns namespace) run(format string, args ...any) {
	ns.t.Helper()
	Run(ns.t, append(ns.enter(), strings.Fields(fmt.Sprintf(format, args...))...)...)
}
