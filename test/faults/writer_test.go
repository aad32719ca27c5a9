package faults

import (
	"bytes"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

func TestSecondWriterIsRefusedAndTheFirstNeverNotices(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	here, there := c.Nodes[0], c.Nodes[1]
	here.Run("volume", "create", "a", "64M")
	first := startVM(t, here.URI("a"))
	first.must("write -P 1 0 2M")

	var rivals []*vm
	for _, uri := range []string{here.URI("a"), here.TCPURI("a"), there.URI("a")} {
		rival := startVM(t, uri)
		rival.must("read -P 1 0 2M")
		rival.send("write -P 2 0 1M")
		rivals = append(rivals, rival)
	}
	for _, rival := range rivals {
		rig.Await(t, "a refusal", func() bool {
			first.must("write -P 1 1M 4k")
			return rival.answered()
		})
		rival.refused()
	}
	first.must("write -P 1 2M 1M")
	there.Verify("a", 0, bytes.Repeat([]byte{1}, 3*mib))
}

func TestHostThatWakesAfterAHandOverCannotWrite(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	oldHost, newHost := c.Nodes[0], c.Nodes[1]
	oldHost.Run("volume", "create", "a", "64M")
	old := startVM(t, oldHost.URI("a"))
	old.must("write -P 1 0 2M")

	// The host stops with a write on its way.
	oldHost.Freeze()
	old.send("write -P 3 0 4k")
	old.Signal(syscall.SIGSTOP)
	successor := startVM(t, newHost.URI("a"))
	successor.must("write -P 2 0 1M")
	successor.must("read -P 1 1M 1M")

	oldHost.Thaw()
	old.Signal(syscall.SIGCONT)
	old.refused()
	successor.must("write -P 2 1M 1M")

	// Nor can it write once the volume is free again.
	successor.Kill()
	c.AwaitHealthy()
	old.send("write -P 3 0 4k")
	old.refused()
	for _, n := range c.Nodes {
		n.Verify("a", 0, bytes.Repeat([]byte{2}, 2*mib))
	}
}
