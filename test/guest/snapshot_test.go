package guest

import (
	"fmt"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// fileRound keeps ext4's journal busy. It adds a synced file with the payload's
// block $i, and replaces a directory that it never syncs.
const fileRound = `rm -rf /scratch; mkdir /scratch; head -c 300k /payload >/scratch/$i; ` +
	`dd if=/payload of=/files/new bs=32k skip=$i count=1 conv=fsync status=none; mv /files/new /files/$i; sync /files`

func TestSnapshotOfAWritingGuestIsSoundAndItsCloneBoots(t *testing.T) {
	t.Parallel()
	h, c := newHost(t), clusterWithGuest(t)
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	parent := h.boot(n1, system)
	parent.run("mkdir /files")
	writer := parent.repeat(fileRound)

	// Each node takes one, and only the first is the guest's own.
	var snapshots []string
	var synced int
	for _, n := range c.Nodes {
		synced = writer.await(5)
		snapshots = append(snapshots, system+"@by-"+n.Name)
		n.Run("snapshot", "create", snapshots[len(snapshots)-1])
	}
	writer.await(5)
	writer.stop()
	parent.run("rm -r /files", "touch /later")
	parent.checkKernelLog()
	parent.shutDown()

	last := snapshots[len(snapshots)-1]
	n2.Run("volume", "clone", last, "clone")
	clone := h.boot(n2, "clone")
	clone.run("[ ! -e /later ]", "cd /files", fmt.Sprintf("cat $(seq %d) >/tmp/files", synced),
		fmt.Sprintf("dd if=/payload bs=32k skip=1 count=%d status=none | cmp - /tmp/files", synced),
		"sha256sum -c /payload.sha256", "echo farewell >/note")
	clone.checkKernelLog()
	clone.shutDown()

	// A clean shutdown has marked the parent and the clone, but not the snapshots.
	for _, snapshot := range snapshots {
		checkInterrupted(t, extractRoot(t, n3, snapshot))
	}
	checkUnmounted(t, extractRoot(t, n3, system))
	root := extractRoot(t, n3, "clone")
	checkUnmounted(t, root)
	rig.Contains(t, rig.Run(t, "/sbin/debugfs", "-R", "cat /note", root), "farewell")
}
