package guest

import (
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// readPayload reads past the guest's cache.
const readPayload = "dd if=/payload bs=1M count=8 iflag=direct status=none | sha256sum"

func TestGuestOnACodeOutlivesTwoOfSixNodes(t *testing.T) {
	t.Parallel()
	path := image(t, "guest")
	c := rig.NewCluster(t, 6)
	install(t, c.Any(), path, "--ec", "4+2")
	leader := c.Leader()
	others := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == leader })
	gateway, second := others[0], others[1]
	guest := newHost(t).boot(gateway, system)
	sum := guest.run(readPayload)
	copier := guest.repeat(copyBlock)

	copier.await(10)
	leader.Kill()
	copier.await(10)

	// Four shards can be read. A guest whose writes wait may hold back its own reads, so
	// this one first finishes them.
	copier.stop()
	guest.run("sync")
	second.Kill()
	if got := guest.run(readPayload); got != sum {
		t.Fatalf("with two nodes dead the payload's sum is %s, not %s", got, sum)
	}
	guest.run("(dd if=/payload of=/late bs=64k count=1 conv=fsync status=none && touch /tmp/written) &")
	rig.Contains(t, strings.Join(gateway.Status().Problems, "\n"), "cannot take writes")
	if !guest.is("running") {
		t.Fatal("the guest got an I/O error")
	}

	// Either will do. This one has first to catch up with what it missed.
	leader.Start()
	guest.run("until [ -e /tmp/written ]; do sleep 0.1; done")
	guest.run(dropCaches, "head -c $(stat -c %s /copy) /payload | cmp - /copy", "head -c 65536 /payload | cmp - /late")
	guest.checkKernelLog()
	guest.shutDown()
	checkUnmounted(t, extractRoot(t, leader, system))
}
