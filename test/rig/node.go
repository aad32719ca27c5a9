package rig

import (
	"context"
	"encoding/json"
	"net"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/nbd"
)

// DiskSize is small, so that a disk's journal is too.
const DiskSize = "1G"

// Node is a kelpie serve process. Its fields may be changed between starts.
type Node struct {
	*Process // That of the last start.

	Program     string // It defaults to Binary, and also runs the node's commands.
	Name, Dir   string
	Listen, NBD string
	Disks       []string // Paths.
	DiskSize    string
	Flags       []string // More for serve.
	Wrapper     []string // A command that execs serve, such as prlimit.

	t testing.TB
}

// NewNode returns a node with one disk, which has not been started.
func NewNode(t testing.TB, name string) *Node {
	t.Helper()
	home := Dir(t)
	return &Node{
		Name: name, Dir: filepath.Join(home, name), Listen: Address(), NBD: Address(),
		Disks: []string{filepath.Join(home, "disk")}, DiskSize: DiskSize, t: t,
	}
}

func (n *Node) program() string {
	n.t.Helper()
	if n.Program != "" {
		return n.Program
	}
	return Binary(n.t)
}

// Command returns the command line that starts the node.
func (n *Node) Command() []string {
	n.t.Helper()
	serve := []string{n.program(), "serve", "--dir", n.Dir, "--name", n.Name, "--listen", n.Listen, "--nbd", n.NBD}
	for _, path := range n.Disks {
		serve = append(serve, "--disk", path+":"+n.DiskSize)
	}
	return slices.Concat(n.Wrapper, serve, n.Flags)
}

// Start starts the node, and returns once it answers. It needs no quorum.
func (n *Node) Start() {
	n.t.Helper()
	n.Process = Start(n.t, n.Command()...)
	Await(n.t, n.Name+" to start", func() bool {
		if !n.Running() {
			n.t.Fatalf("%s exited as it started", n.Name)
		}
		// With no token this is refused at once, where status would wait for a leader.
		_, err := api.JoinCluster.Call(n.t.Context(), api.Client{Dir: n.Dir}, api.JoinRequest{})
		return !api.Is(err, api.NoNode) && n.Running()
	})
}

// Restart stops the node cleanly and starts it again.
func (n *Node) Restart() {
	n.t.Helper()
	n.Stop()
	n.Start()
}

// Freeze stops the node in its tracks, with its connections open.
func (n *Node) Freeze() { n.Signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (n *Node) Thaw() { n.Signal(syscall.SIGCONT) }

// Try runs a kelpie command on the node.
func (n *Node) Try(args ...string) Result {
	n.t.Helper()
	return Try(n.t, append([]string{n.program(), "--dir", n.Dir}, args...)...)
}

// Run runs a kelpie command that must succeed, and returns its output.
func (n *Node) Run(args ...string) string {
	n.t.Helper()
	return n.Try(args...).Want(n.t, 0).Stdout
}

// JSON runs a kelpie command with --json, and decodes its output.
func JSON[T any](n *Node, args ...string) (answer T) {
	n.t.Helper()
	Check(n.t, json.Unmarshal([]byte(n.Run(slices.Concat(args, []string{"--json"})...)), &answer))
	return answer
}

// Status returns the cluster as the node sees it.
func (n *Node) Status() api.Status {
	n.t.Helper()
	return JSON[api.Status](n, "status")
}

// Socket returns the path of the node's NBD socket.
func (n *Node) Socket() string { return filepath.Join(n.Dir, "nbd.sock") }

// URI reaches an export through the node's socket.
func (n *Node) URI(export string) string { return "nbd+unix:///" + export + "?socket=" + n.Socket() }

// TCPURI reaches an export through the node's NBD port.
func (n *Node) TCPURI(export string) string { return "nbd://" + n.NBD + "/" + export }

// Open connects this process to an export, until the test ends.
func (n *Node) Open(export string) *nbd.Client {
	n.t.Helper()
	ctx, cancel := context.WithTimeout(n.t.Context(), Patience)
	defer cancel()
	conn, err := net.Dial("unix", n.Socket())
	Check(n.t, err)
	n.t.Cleanup(func() { _ = conn.Close() })
	client, err := nbd.Connect(ctx, conn, export, nbd.ClientOptions{})
	Check(n.t, err)
	return client
}
