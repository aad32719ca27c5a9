package guest

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func TestGuestOutlivesItsNodeWhichResumesNoOtherDomain(t *testing.T) {
	t.Parallel()
	h, c := newHost(t), clusterWithGuest(t)
	// The leader is the worst to lose: only a new one can give up on its disk.
	third := c.Leader()
	followers := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == third })
	own, other := followers[0], followers[1]
	guest := h.boot(own, system)
	copier := guest.repeat(copyBlock)
	copier.await(10)
	third.Kill()
	copier.await(20)

	// Without its own node it pauses, until the operator resumes it.
	own.Stop()
	guest.await(faulted)
	c.StartAll()
	guest.resume()
	copier.await(5)

	own.Flags = []string{"--libvirt", h.uri()}
	own.Restart()
	copier.await(5)

	// A crash, and the node comes back before libvirtd does.
	own.Kill()
	guest.await(faulted)
	h.killLibvirtd()
	own.Start()
	c.AwaitHealthy()
	h.startLibvirtd()
	copier.await(5)

	// libvirtd restarts under the node, and only then does the domain pause.
	h.killLibvirtd()
	h.startLibvirtd()
	hangUp(t, own, system, guest)
	copier.await(5)

	copier.stop()
	guest.run(dropCaches, "head -c $(stat -c %s /copy) /payload | cmp - /copy")
	guest.checkKernelLog()

	checkOthersStayPaused(guest, own, other, third)
}

// checkOthersStayPaused has the guest fail on two disks at once, of which only one is
// its own node's. Beside it are domains that are paused for other causes.
func checkOthersStayPaused(guest *vm, own, other, third *rig.Node) {
	t, h := guest.t, guest.host
	other.Run("volume", "create", "second", "1M")
	other.Run("volume", "attach", "second", guest.name, "--libvirt", h.uri())
	guest.awaitDisk(1 << 20)
	mine, suspended, foreign, taken := h.blank(own, "mine"), h.blank(own, "suspended"), h.blank(other, "foreign"), h.blank(own, "taken")
	// What the guest needs next must be in its cache.
	guest.run("dd if=/dev/vdb of=/dev/null count=1 iflag=direct", "grep 0 /sys/block/vdb/inflight", "sleep 0", "sync")
	own.Freeze()
	other.Freeze()
	guest.run("for disk in vda vdb; do dd if=/dev/$disk of=/dev/null count=1 iflag=direct status=none & done",
		"for disk in vda vdb; do until grep -q 1 /sys/block/$disk/inflight; do sleep 0.1; done; done")
	own.Kill()
	other.Kill()
	guest.await(faulted)
	rig.Contains(t, guest.virsh("domblkerror"), "vda: unspecified error", "vdb: unspecified error")
	for _, v := range []blank{mine, foreign, taken} {
		v.trip()
	}
	other.Start()
	rival := third.Open("taken")
	rig.Check(t, rival.Write(t.Context(), make([]byte, 512), 0))

	own.Start()
	mine.awaitRead()
	rig.Contains(t, own.Output(), resumeOf(mine.vm))
	checkLeftAlone(t, own, map[*vm]string{guest: faulted, foreign.vm: faulted, taken.vm: faulted, suspended.vm: "paused (user)"})
	checkTakenStaysPaused(taken, own, rival)
}

// checkTakenStaysPaused sees that a domain does not go on when its rival leaves,
// whichever node that used, nor when its own node has forgotten all about it.
func checkTakenStaysPaused(taken blank, own *rig.Node, rival io.Closer) {
	t, h := taken.t, taken.host
	second, witness := h.blank(own, "shared"), h.blank(own, "witness")
	neighbour := own.Open("shared")
	rig.Check(t, neighbour.Write(t.Context(), make([]byte, 512), 0))
	hangUp(t, own, "shared", second.vm)
	second.trip()
	for _, v := range []blank{taken, second} {
		await(t, "the mark on "+v.name, func() bool { return strings.Contains(v.virsh("dumpxml"), "urn:kelpie:taken:1") })
	}
	rig.Check(t, errors.Join(rival.Close(), neighbour.Close()))
	own.Try("volume", "resize", "taken", "2M", "--libvirt", h.uri()).Want(t, 1, "it is not running")
	own.Stop()
	witness.trip()
	own.Start()
	witness.awaitRead()
	checkLeftAlone(t, own, map[*vm]string{taken.vm: faulted, second.vm: faulted})
}

// checkLeftAlone fails the test unless each domain is in that state, and the node
// has not resumed it since it started.
func checkLeftAlone(t *testing.T, n *rig.Node, states map[*vm]string) {
	t.Helper()
	for v, state := range states {
		if resumed := strings.Contains(n.Output(), resumeOf(v)); resumed || !v.is(state) {
			t.Fatalf("%s should have stayed %s, and is %s; resumed: %v", v.name, state, v.virsh("domstate", "--reason"), resumed)
		}
	}
}

// resumeOf is the only trace of a resume after which the domain pauses again.
func resumeOf(v *vm) string { return `"resuming a domain" domain=` + v.name }

// hangUp has a running node break a domain's connection, as resizing does.
func hangUp(t *testing.T, n *rig.Node, volume string, v *vm) {
	t.Helper()
	_, err := api.ResizeVolume.Call(t.Context(), api.Client{Dir: n.Dir}, api.Resize{Name: volume, SizeBytes: 512, Relative: true})
	rig.Check(t, err)
	_, err = api.ReconnectVolume.Call(t.Context(), api.Client{Dir: n.Dir}, api.Reconnect{Name: volume, DomainUUID: v.virsh("domuuid")})
	rig.Check(t, err)
}
