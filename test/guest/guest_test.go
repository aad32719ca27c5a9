package guest

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestGuestBootsAndShutsDownCleanly(t *testing.T) {
	c := clusterWithGuest(t)
	guest := boot(t, c.Nodes[1])
	guest.run("sha256sum -c /payload.sha256", "echo farewell >/note")
	guest.checkKernelLog()
	guest.shutDown()

	root := extract(t, c.Nodes[2], system) + rootPartition
	checkUnmounted(t, root)
	rig.Contains(t, rig.Run(t, "/sbin/debugfs", "-R", "cat /note", root), "farewell")
}

func TestLinuxClientThroughEachNode(t *testing.T) {
	c := clusterWithGuest(t)
	c.Any().Run("volume", "create", "data", "32M")
	guest := boot(t, c.Nodes[0], userNetwork)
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

// copier copies the payload block by block, round and round, and counts the
// blocks that it has synced. It goes on until /tmp/stop exists.
const copier = `i=0; until [ -e /tmp/stop ]; do at=$((i % 900)); i=$((i + 1)); ` +
	`dd if=/payload of=/copy bs=64k skip=$at seek=$at count=1 conv=notrunc,fsync status=none || break; ` +
	`echo >>/tmp/synced; done; touch /tmp/stopped`

func TestGuestGoesOnWritingWhenAnotherNodeIsKilled(t *testing.T) {
	c := clusterWithGuest(t)
	// The leader is the worst to lose: only a new one can give up on its disk.
	victim := c.Leader()
	survivors := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == victim })
	guest := boot(t, survivors[0])
	guest.run("touch /tmp/synced", "("+copier+") &")

	awaitBlocks(guest, 20)
	victim.Kill()
	awaitBlocks(guest, 50)

	guest.run("touch /tmp/stop", "until [ -e /tmp/stopped ]; do sleep 0.1; done")
	guest.run(dropCaches, "head -c $(stat -c %s /copy) /payload | cmp - /copy")
	guest.checkKernelLog()
	guest.shutDown()
	checkUnmounted(t, extract(t, survivors[1], system)+rootPartition)
}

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

// awaitBlocks waits until the copier has synced that many more blocks. An I/O
// error would pause the guest, which would then never answer.
func awaitBlocks(guest *vm, more int) {
	guest.t.Helper()
	guest.run("goal=$(($(wc -l </tmp/synced) + "+strconv.Itoa(more)+"))",
		"until [ $(wc -l </tmp/synced) -ge $goal ]; do [ ! -e /tmp/stopped ]; sleep 0.1; done")
}
