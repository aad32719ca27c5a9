package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/api"
	"github.com/kelpie/kelpie/test/rig"
)

// listing describes everything under some directories, to show a change.
func listing(t *testing.T, dirs ...string) string {
	var text strings.Builder
	for _, dir := range dirs {
		rig.Check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			if err == nil {
				fmt.Fprintln(&text, path, info.Mode())
			}
			return err
		}))
	}
	return text.String()
}

func TestServeRefusesBadInputAndChangesNothing(t *testing.T) {
	t.Parallel()
	home := rig.Dir(t)
	at := func(name string) string { return filepath.Join(home, name) }
	rig.Check(t, os.WriteFile(at("file"), nil, 0o644))
	rig.Check(t, os.Mkdir(at("disk"), 0o755))
	rig.Check(t, os.Symlink("disk", at("link")))
	taken, err := net.Listen("tcp", rig.Address())
	rig.Check(t, err)
	defer taken.Close()
	before := listing(t, home)

	for _, c := range []struct {
		flag, value string
		code        int
		says        string
	}{
		{"--name", "a b", 2, "not a valid node name"},
		{"--name", strings.Repeat("n", 129), 2, "128"},
		{"--zone", "-z", 2, "not a valid zone name"},
		{"--colour", "red", 2, "colour"},
		{"--disk", at("d:lots"), 2, "lots"},
		{"--disk", at("d:100"), 1, "at least 16 MiB"},
		{"--disk", at("file"), 1, "is a file"},
		{"--disk", at("link"), 1, "same disk"},
		{"--disk", "/dev/null", 1, "is a device"},
		{"--journal", at("file/journal"), 1, "is a file"},
		{"--dir", at("file"), 1, "is a file"},
		{"--dir", at(strings.Repeat("d", 100)), 1, "too long"},
		{"--listen", "7420", 2, "HOST:PORT"},
		{"--listen", "127.0.0.1:70000", 2, "65535"},
		{"--listen", "127.0.0.300:7420", 1, "not a valid address"},
		{"--listen", taken.Addr().String(), 1, "already in use"},
		{"--advertise", "0.0.0.0:7420", 1, "cannot dial"},
		{"--nbd", taken.Addr().String(), 1, "already in use"},
		{"--nbd", "0.0.0.0:10809", 1, "--nbd-insecure"},
		{"--socket-group", "no-such-group", 1, "no group"},
	} {
		argv := []string{rig.Binary(t), "serve", "--disk", at("disk"), c.flag, c.value}
		for flag, value := range map[string]string{"--dir": at("new/node"), "--listen": rig.Address(), "--name": "n1"} {
			if flag != c.flag {
				argv = append(argv, flag, value)
			}
		}
		rig.Try(t, argv...).Want(t, c.code, c.says)
		if after := listing(t, home); after != before {
			t.Fatalf("%s %s left:\n%s", c.flag, c.value, after)
		}
	}
}

// unprivileged returns a command line that runs as nobody if the test is root.
func unprivileged(argv ...string) []string {
	if os.Geteuid() != 0 {
		return argv
	}
	return append([]string{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"}, argv...)
}

func TestServeRefusesWhatItCannotWrite(t *testing.T) {
	t.Parallel()
	open, closed := rig.Dir(t), rig.Dir(t)
	rig.Check(t, errors.Join(os.Chmod(open, 0o777), os.Chmod(closed, 0o555)))
	before := listing(t, open, closed)
	for _, homes := range [][2]string{{open, closed}, {closed, open}} {
		n := rig.NewNode(t, "n1")
		n.Dir, n.Disks = filepath.Join(homes[0], "node"), []string{filepath.Join(homes[1], "disk")}
		rig.Try(t, unprivileged(n.Command()...)...).Want(t, 1, closed+" is not writable")
	}
	if after := listing(t, open, closed); after != before {
		t.Fatalf("the refused starts left:\n%s", after)
	}
}

func TestCommandsRefuseBadInputAndChangeNothing(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t, "n1")
	n.Try("status").Want(t, 1, n.Dir)
	n.Start()
	n.Try("volume", "list").Want(t, 1, "cluster init")
	n.Try("cluster", "join", "nonsense").Want(t, 2, "token")
	rig.Try(t, "qemu-img", "info", n.URI("a")).Want(t, 1, "not in a cluster yet")
	n.Run("cluster", "init")
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	n.Run("cluster", "wait")
	token := strings.TrimSpace(n.Run("cluster", "token"))
	epoch := n.Status().Epoch

	for _, c := range []struct {
		command string
		code    int
		says    string
	}{
		{"cluster init", 1, "already a member"},
		{"cluster join " + token, 1, "already a member"},
		{"volume create ../b 1G", 2, "not a valid volume name"},
		{"volume create b@c 1G", 2, "not a valid volume name"},
		{"volume create b 0", 2, "size"},
		{"volume create b ten", 2, "ten"},
		{"volume create b 257T", 2, "256 TiB"},
		{"volume create b 99999999999999999999", 2, "99999999999999999999"},
		{"volume create b", 2, "SIZE"},
		{"volume create b 1G --copies 6", 2, "1 to 5"},
		{"volume create b 1G --copy 1", 2, "copy"},
		{"volume create b 1G", 1, "3 zones"},
		{"volume info b", 1, `no volume named "b"`},
		{"volume rename a .b", 2, "not a valid volume name"},
		{"volume destroy a", 2, "destroy"},
		{"cluster set rebuild-after soon", 2, "soon"},
		{"node remove n9 --yes", 1, `no node named "n9"`},
	} {
		n.Try(strings.Fields(c.command)...).Want(t, c.code, c.says)
	}
	if now := n.Status().Epoch; now != epoch {
		t.Fatalf("the catalog went from epoch %d to %d", epoch, now)
	}
}

// nbdBytes joins big-endian fields, as NBD has them.
func nbdBytes(fields ...any) (p []byte) {
	for _, field := range fields {
		p, _ = binary.Append(p, binary.BigEndian, field)
	}
	return p
}

func TestGarbageEndsOnlyItsOwnConnection(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 2)
	n := c.Nodes[0]
	n.Run("volume", "create", "a", "8G", "--copies", "2")
	client, data := n.Open("a"), rig.Pattern(1, mib)
	rig.Check(t, client.Write(t.Context(), data, 0))

	noise := rig.Pattern(2, 4096)
	option := nbdBytes(uint32(3), []byte("IHAVEOPT"))
	opened := slices.Concat(option, nbdBytes(uint32(1), uint32(1), []byte("a")))
	for _, g := range []struct {
		what, network, address string
		bytes                  []byte
	}{
		{"noise for NBD", "unix", n.Socket(), noise},
		{"HTTP for NBD", "tcp", n.NBD, []byte("GET / HTTP/1.1\r\nHost: kelpie\r\n\r\n")},
		{"an option of 4 GiB", "tcp", n.NBD, slices.Concat(option, nbdBytes(uint32(7), ^uint32(0)))},
		{"noise for a request", "tcp", n.NBD, slices.Concat(opened, noise)},
		{"a write of 4 GiB", "tcp", n.NBD,
			slices.Concat(opened, nbdBytes(uint32(0x25609513), uint32(1), uint64(1), uint64(0), ^uint32(0)), noise)},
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

	rig.Check(t, client.Write(t.Context(), data, mib))
	c.Nodes[1].Verify("a", 0, slices.Concat(data, data))
	if status := n.Status(); status.Health != api.OK {
		t.Fatalf("the cluster is %+v", status)
	}
}

func TestNodeWorksWith256Descriptors(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3, withDisks(t, 2), func(n *rig.Node) { n.Wrapper = []string{"prlimit", "--nofile=256:256"} })
	n := c.Nodes[0]
	n.Run("volume", "create", "a", "4G")
	client, block := n.Open("a"), rig.Pattern(1, 4096)

	// More clients than descriptors must not starve the disks or the peers.
	var crowd []net.Conn
	for range 300 {
		conn, err := net.Dial("tcp", n.NBD)
		rig.Check(t, err)
		crowd = append(crowd, conn)
	}
	for object := range int64(300) {
		rig.Check(t, client.Write(t.Context(), block, object*4*mib))
	}
	c.Nodes[1].Restart()
	c.Nodes[1].Run("cluster", "wait")
	n.Run("volume", "create", "b", "1G")
	for _, conn := range crowd {
		rig.Check(t, conn.Close())
	}
	rig.Check(t, client.Close())

	c.AwaitHealthy()
	n.Restart()
	for object := range int64(300) {
		n.Verify("a", object*4*mib, block)
	}
}

func TestSoftDescriptorLimitIsRaised(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1, func(n *rig.Node) { n.Wrapper = []string{"prlimit", "--nofile=256:1024"} }).Nodes[0]
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	for range 300 {
		n.Open("a")
	}
	n.Verify("a", 0, make([]byte, 512))
}
