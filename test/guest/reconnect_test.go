package guest

import (
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestNodeResumesOnlyDomainsWhoseVolumesAreAsTheyLeftThem(t *testing.T) {
	t.Parallel()
	h, c := newHost(t), rig.NewCluster(t, 3)
	other := c.Leader()
	own := c.Nodes[slices.IndexFunc(c.Nodes, func(n *rig.Node) bool { return n != other })]
	// It has its writer before the domain starts, as in a migration.
	other.Run("volume", "create", "migrated", "1M")
	rig.Check(t, other.Open("migrated").Write(t.Context(), make([]byte, 512), 0))
	migrated := blank{h.define(h.element(own, "migrated"))}
	migrated.virsh("start", "--paused")
	hung, renamed, written, rolled := h.blank(own, "hung"), h.blank(own, "renamed"), h.blank(own, "written"), h.blank(own, "rolled")
	other.Run("snapshot", "create", "rolled@before")
	own.Kill()
	for _, v := range []blank{migrated, hung, renamed, written, rolled} {
		v.trip()
	}
	other.Run("volume", "rename", "renamed", "away")
	other.Run("volume", "create", "renamed", "1M")
	other.Run("snapshot", "rollback", "rolled@before", "--yes")
	rival := other.Open("written")
	rig.Check(t, rival.Write(t.Context(), make([]byte, 512), 0))
	rig.Check(t, rival.Close())
	hung.follow()
	rig.Check(t, hung.qemu.Signal(syscall.SIGSTOP))

	own.Flags = []string{"--libvirt", h.uri()}
	own.Start()
	migrated.awaitRead()
	for _, v := range []blank{written, rolled} {
		rig.Await(t, "the mark on "+v.name, func() bool { return strings.Contains(v.virsh("dumpxml"), "urn:kelpie:taken:1") })
	}
	own.Try("snapshot", "create", "--domain", renamed.name, "s", "--libvirt", h.uri()).Want(t, 1, "had the name before")
	checkLeftAlone(t, own, map[*vm]string{renamed.vm: faulted, written.vm: faulted, rolled.vm: faulted})

	other.Run("volume", "delete", "renamed", "--yes")
	other.Run("volume", "rename", "away", "renamed")
	renamed.awaitRead()
	rig.Check(t, hung.qemu.Signal(syscall.SIGCONT))
	hung.awaitRead()
}
