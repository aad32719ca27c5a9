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
	path := image(t, "guest")
	c := rig.NewCluster(t, 6)
	install(t, c.Any(), path, "--ec", "4+2")
	leader := c.Leader()
	others := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == leader })
	gateway, second := others[0], others[1]
	guest := boot(t, gateway, system)
	sum := guest.run(readPayload)
	copier := guest.repeat(copyBlock)

	copier.await(10)
	leader.Kill()
	copier.await(10)

	// Four shards can be read. Writes wait for a fifth.
	second.Kill()
	if got := guest.run(readPayload); got != sum {
		t.Fatalf("with two nodes dead the payload's sum is %s, not %s", got, sum)
	}
	rig.Contains(t, strings.Join(gateway.Status().Problems, "\n"), "cannot take writes")
	if !guest.is("running") {
		t.Fatal("the guest got an I/O error")
	}

	// Either will do. This one has first to catch up with what it missed.
	leader.Start()
	copier.await(10)
	copier.stop()
	guest.run(dropCaches, "head -c $(stat -c %s /copy) /payload | cmp - /copy")
	guest.checkKernelLog()
	guest.shutDown()
	checkUnmounted(t, extractRoot(t, leader, system))
}
