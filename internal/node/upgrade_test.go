package node

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
)

func TestNodesAreUpgradedOneAtATime(t *testing.T) {
	const older, newer = catalog.NewestFormat, catalog.NewestFormat + 1
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		n2, n3 := w.machine("n2").join(n1), w.machine("n3").join(n1)
		time.Sleep(time.Minute) // All three become voters.
		for _, step := range []struct {
			m          *machine
			runs, want catalog.Format
		}{
			{n1, newer, older}, {n2, newer, older}, {n1, older, older}, {n3, newer, older}, {n1, newer, newer},
		} {
			step.m.config.Format = step.runs
			if step.m.restart(); step.m.state().Format != step.want {
				t.Fatalf("after %s came back reading format %d, the cluster uses %d", step.m.host, step.runs, step.m.state().Format)
			}
		}

		n1.stop()
		n1.config.Format = older
		writes := n1.device.Writes()
		wantError(t, n1.tryStart(), "Upgrade Kelpie on this node")
		if made := n1.device.Writes() - writes; made > 1 { // It syncs its directory.
			t.Errorf("the older release made %d writes", made)
		}

		n4 := w.machine("n4").start()
		wantError(t, n4.Join(w.bounded(), n2.token().String()), "Upgrade Kelpie on the node")
		n4.stop()
		n4.config.Format = newer
		n4.join(n2).wantMember(4, 1)
	})
}

func TestNodeThatWentBackUnseenStopsWhenItHearsOfTheNewFormat(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		n2, n3 := w.machine("n2").join(n1), w.machine("n3").join(n1)
		time.Sleep(time.Minute)
		for _, m := range []*machine{n3, n1, n2} {
			m.config.Format = catalog.NewestFormat + 1
			if m == n2 {
				n3.stop()
			}
			m.restart()
		}
		n3.config.Format = catalog.NewestFormat
		wantError(t, n3.start().failure(), "Upgrade Kelpie on this node")
		n3.config.Format++
		n3.restart()
	})
}
