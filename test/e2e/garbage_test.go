package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

const nbdRead, nbdWrite = 0, 1

// nbdBytes joins big-endian fields, as NBD has them.
func nbdBytes(fields ...any) (p []byte) {
	for _, field := range fields {
		p, _ = binary.Append(p, binary.BigEndian, field)
	}
	return p
}

// nbdOption is a client's flags, and the start of its first option.
var nbdOption = nbdBytes(uint32(3), []byte("IHAVEOPT"))

// nbdRequest opens the export "a", and asks something of its first bytes.
func nbdRequest(command, length uint32) []byte {
	const exportName, magic, cookie = uint32(1), uint32(0x25609513), uint64(1)
	return nbdBytes(nbdOption, exportName, uint32(1), []byte("a"), magic, command, cookie, uint64(0), length)
}

// mapped returns the memory that a node has asked for, touched or not.
func mapped(t *testing.T, n *rig.Node) (bytes int64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.PID()))
	rig.Check(t, err)
	_, field, _ := strings.Cut(string(status), "VmPeak:")
	_, err = fmt.Sscan(field, &bytes)
	rig.Check(t, err)
	return bytes << 10
}

func TestGarbageEndsOnlyItsOwnConnection(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 2)
	n := c.Nodes[0]
	n.Run("volume", "create", "a", "8G", "--copies", "2")
	client, data := n.Open("a"), rig.Pattern(1, mib)
	rig.Check(t, client.Write(t.Context(), data, 0))

	noise, before := rig.Pattern(2, 4096), mapped(t, n)
	for _, g := range []struct {
		what, network, address string
		bytes                  []byte
	}{
		{"noise for NBD", "unix", n.Socket(), noise},
		{"HTTP for NBD", "tcp", n.NBD, []byte("GET / HTTP/1.1\r\nHost: kelpie\r\n\r\n")},
		{"an option of 4 GiB", "tcp", n.NBD, nbdBytes(nbdOption, uint32(7), ^uint32(0))},
		{"noise for a request", "tcp", n.NBD, nbdBytes(nbdRequest(nbdRead, 512), noise)},
		{"a write of 4 GiB", "tcp", n.NBD, nbdBytes(nbdRequest(nbdWrite, ^uint32(0)), noise)},
		{"noise for a peer", "tcp", n.Listen, noise},
		{"an oversized TLS record", "tcp", n.Listen, []byte{22, 3, 3, 0xff, 0xff, 1, 0xff, 0xff, 0xff}},
		{"noise for the admin API", "unix", api.SocketPath(n.Dir), noise},
	} {
		conn, err := net.Dial(g.network, g.address)
		rig.Check(t, err)
		rig.Check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
		_, _ = conn.Write(g.bytes) // The node may hang up before the end.
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("%s did not end its connection", g.what)
		}
		rig.Check(t, conn.Close())
	}
	if grown := mapped(t, n) - before; grown > 2048*mib {
		t.Fatalf("the node asked for %d MiB more memory", grown/mib)
	}

	rig.Check(t, client.Write(t.Context(), data, mib))
	c.Nodes[1].Verify("a", 0, slices.Concat(data, data))
	if status := n.Status(); status.Health != api.OK {
		t.Fatalf("the cluster is %+v", status)
	}
}
