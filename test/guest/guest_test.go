package guest

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestLinuxClientThroughEachNode(t *testing.T) {
	t.Parallel()
	c := clusterWithGuest(t)
	c.Any().Run("volume", "create", "data", "32M")
	guest := newHost(t).boot(c.Nodes[0], system, userNetwork)
	// The guest gives up its own loopback, so that the nodes' addresses lead out.
	guest.run("ip address flush dev lo", "echo 1 >/proc/sys/net/ipv4/conf/eth0/route_localnet", "modprobe nbd")

	for i, n := range c.Nodes {
		host, port, err := net.SplitHostPort(n.NBD)
		rig.Check(t, err)
		witness := c.Nodes[(i+1)%len(c.Nodes)]
		kept, doomed := fmt.Sprintf("dd if=/payload bs=1M skip=%d count=4 status=none", 4*i), "doomed-by-"+n.Name

		guest.run("nbd-client -N data "+host+" "+port+" /dev/nbd0", "mkfs.ext4 -qF /dev/nbd0", "mount -t ext4 /dev/nbd0 /mnt",
			kept+" >/mnt/kept", "yes "+doomed+" | dd of=/mnt/doomed bs=64k count=64 iflag=fullblock status=none", "sync")
		if !holds(t, witness, "data", doomed) {
			t.Fatalf("a file that was synced through %s is not on the volume", n.Name)
		}
		guest.run("rm /mnt/doomed", "sync", "fstrim /mnt", "umount /mnt")
		if holds(t, witness, "data", doomed) {
			t.Fatalf("a file that was trimmed through %s is still on the volume", n.Name)
		}
		guest.run(dropCaches, "e2fsck -fn /dev/nbd0", "mount -t ext4 /dev/nbd0 /mnt", kept+" | cmp - /mnt/kept", "umount /mnt")
		guest.checkKernelLog()
		// Linux logs errors of its own as it lets go of a device.
		guest.run("nbd-client -d /dev/nbd0", "while [ -e /sys/block/nbd0/pid ]; do sleep 0.1; done", "dmesg -c >/dev/null")
		checkUnmounted(t, extract(t, witness, "data"))
	}
}

// copyBlock copies the payload block by block, round and round.
const copyBlock = `at=$(((i - 1) % 900)); dd if=/payload of=/copy bs=64k skip=$at seek=$at count=1 conv=notrunc,fsync status=none`

// dropCaches makes a guest's next reads go to the volume.
const dropCaches = "echo 3 >/proc/sys/vm/drop_caches"

// clusterWithGuest starts three nodes, with the small guest on the system volume.
func clusterWithGuest(t *testing.T) *rig.Cluster {
	t.Helper()
	path := image(t, "guest")
	c := rig.NewCluster(t, 3)
	install(t, c.Nodes[0], path)
	return c
}

// holds reports whether a text is anywhere on a volume.
func holds(t *testing.T, n *rig.Node, volume, text string) bool {
	t.Helper()
	data, err := os.ReadFile(extract(t, n, volume))
	rig.Check(t, err)
	return bytes.Contains(data, []byte(text))
}
