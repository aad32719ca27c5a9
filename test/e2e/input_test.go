package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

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

func TestDevRefusesBadInputAndChangesNothing(t *testing.T) {
	t.Parallel()
	home, busy := rig.Dir(t), rig.NewCluster(t, 1).Nodes[0]
	fresh, file := filepath.Join(home, "new"), filepath.Join(home, "file")
	rig.Check(t, os.WriteFile(file, nil, 0o644))
	before := listing(t, home, busy.Dir)

	for _, c := range []struct {
		dir, nbd, nodes string
		code            int
		says            string
	}{
		{fresh, "", "0", 2, "1 to 64"},
		{fresh, "10809", "3", 2, "HOST:PORT"},
		{fresh, busy.NBD, "3", 1, "already in use"},
		{fresh + strings.Repeat("w", 100), "", "3", 1, "too long"},
		{file, "", "3", 1, "is a file"},
		{busy.Dir, "", "3", 1, "in use"},
	} {
		rig.Try(t, rig.Binary(t), "dev", "--dir", c.dir, "--nbd", c.nbd, "--nodes", c.nodes).Want(t, c.code, c.says)
		if after := listing(t, home, busy.Dir); after != before {
			t.Fatalf("%+v left:\n%s", c, after)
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
		{"volume create b@c 1G", 2, "names a snapshot"},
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
