package e2e

import (
	"net"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// The nodes have a network of their own, so that nothing is exposed.
func TestNBDLeavesLoopbackOnlyWhenToldTo(t *testing.T) {
	t.Parallel()
	network := rig.NewNetwork(t)
	n, neighbour := rig.NewNode(t, "n1"), rig.NewNode(t, "n2")
	network.Attach(n)
	network.Attach(neighbour)
	host, _, err := net.SplitHostPort(n.Listen)
	rig.Check(t, err)
	n.NBD = "0.0.0.0:10809"

	refusesToStart(t, n, "not a loopback address", "--nbd-insecure")
	rig.Try(t, slices.Concat(n.Wrapper, []string{rig.Binary(t), "dev", "--dir", n.Dir, "--nbd", n.NBD})...).
		Want(t, 1, "not a loopback address", "kelpie serve")

	n.Flags = []string{"--nbd-insecure"}
	n.Start()
	n.Run("cluster", "init")
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	rig.Run(t, slices.Concat(neighbour.Wrapper, []string{"qemu-io", "-f", "raw", "-c", "write -P 7 0 512", "nbd://" + host + "/a"})...)
	n.Verify("a", 0, slices.Repeat([]byte{7}, 512))
}

func TestSocketGroupMayUseVolumesButNotCommands(t *testing.T) {
	t.Parallel()
	group := strconv.Itoa(os.Getegid())
	if os.Geteuid() == 0 {
		group = "4242"
	}
	n := rig.NewCluster(t, 1, func(n *rig.Node) { n.Flags = []string{"--socket-group", group} }).Nodes[0]
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	rig.Contains(t, rig.Run(t, "stat", "--format=%g %a", n.Socket()), group+" 660")
	if os.Geteuid() != 0 {
		return // Only root can be somebody else.
	}
	member := func(argv ...string) []string {
		return append([]string{"setpriv", "--reuid=65534", "--regid=65534", "--groups=" + group}, argv...)
	}
	rig.Run(t, member("qemu-io", "-f", "raw", "-c", "write 0 512", n.URI("a"))...)
	rig.Try(t, member(rig.Binary(t), "--dir", n.Dir, "status")...).Want(t, 1, "no permission")
	rig.Try(t, unprivileged("qemu-img", "info", n.URI("a"))...).Want(t, 1, "Permission denied")
}
