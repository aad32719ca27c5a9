package faults

import (
	"flag"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

var relayFlag = flag.Bool("relay", false, "run no tests, but forward one socket to another")

// relay is a process that connects to a node on a guest's behalf. Nodes tell
// clients apart by process, so it is to them what a guest's QEMU would be.
type relay struct {
	*rig.Process
	socket, node string
}

func startRelay(t *testing.T, n *rig.Node) *relay {
	t.Helper()
	self, err := os.Executable()
	rig.Check(t, err)
	socket := filepath.Join(rig.Dir(t), "relay.sock")
	return &relay{rig.Start(t, self, "-relay", socket, n.Socket()), socket, n.Name}
}

func serveRelay(socket, target string) error {
	l, err := net.Listen("unix", socket)
	for err == nil {
		var client net.Conn
		if client, err = l.Accept(); err == nil {
			forward(client, target)
		}
	}
	return err
}

// forward returns when either side has ended the connection.
func forward(client net.Conn, target string) {
	node, err := net.Dial("unix", target)
	if err != nil {
		client.Close()
		return
	}
	ended := make(chan struct{}, 2)
	pump := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // An error is an end like any other.
		ended <- struct{}{}
	}
	go pump(node, client)
	go pump(client, node)
	<-ended
	client.Close()
	node.Close()
	<-ended
}
