package guest

import (
	"strings"

	"github.com/kelpie/kelpie/test/rig"
)

// blank is a domain with no guest, which costs no boot. When it runs, its BIOS
// reads the first sector, and gives up.
type blank struct{ *vm }

// blank starts one, paused, on a new volume.
func (h *host) blank(n *rig.Node, volume string) blank {
	h.t.Helper()
	n.Run("volume", "create", volume, "1M")
	v := h.define(h.element(n, volume))
	v.virsh("start", "--paused")
	return blank{v}
}

// trip has the domain, whose node is down, pause on its disk.
func (b blank) trip() {
	b.t.Helper()
	b.virsh("resume")
	b.await(faulted)
}

func (b blank) awaitRead() {
	b.t.Helper()
	await(b.t, "the BIOS to read its disk", func() bool { return !strings.Contains(b.virsh("domblkstat"), "rd_bytes 0") })
}
