package node

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
)

// atEveryCut tells a story once for each write or sync that it makes, with the
// power failing there. The story reports whether it got through uncut.
func atEveryCut(t *testing.T, story func(t *testing.T, w *world, cut int) (uncut bool)) {
	cut := 0
	for uncut := false; !uncut && !t.Failed(); {
		cut++
		simulate(t, func(t *testing.T, w *world) {
			defer func() {
				if t.Failed() {
					t.Logf("with the power cut at write %d", cut)
				}
			}()
			uncut = story(t, w, cut)
		})
	}
	if cut < 10 {
		t.Fatalf("only %d cuts were tried", cut)
	}
}

func (m *machine) powerOffAt(cut int) {
	m.device = fakedisk.New(uint64(cut))
	m.device.PowerOffAt(cut)
}

// wantMember checks that the node has this id, is the last of the cluster, and
// has exactly the disks that the catalog lists for it.
func (m *machine) wantMember(id ids.Node, disks int) {
	m.t.Helper()
	s, open := m.state(), m.openDisks()
	if m.Parts().Self != id || s.LastNode != id || len(open) != disks || !slices.Equal(open, s.DisksOf(id)) {
		m.t.Fatalf("it is node %d of %d with the disks %v, and the catalog has %v", m.Parts().Self, s.LastNode, open, s.Disks)
	}
}

// finish repeats an Init or a Join, which may have finished by itself.
func (m *machine) finish(err error) {
	m.t.Helper()
	if !errors.Is(err, ErrMember) {
		check(m.t, err)
	}
	m.awaitReady()
}

func TestInitSurvivesAPowerCutAtEveryStep(t *testing.T) {
	atEveryCut(t, func(_ *testing.T, w *world, cut int) bool {
		m := w.machine("n1", "/a", "/b")
		m.powerOffAt(cut)
		uncut := m.tryStart() == nil && m.Init(w.bounded()) == nil
		m.powerOff()
		if m.start(); m.member.Load() == nil && !uncut {
			m.finish(m.Init(w.bounded()))
		}
		m.awaitReady()
		m.wantMember(1, 2)
		return uncut
	})
}

func TestJoinSurvivesAPowerCutAtEveryStep(t *testing.T) {
	atEveryCut(t, func(_ *testing.T, w *world, cut int) bool {
		token := w.machine("n1").found().token().String()
		m := w.machine("n2")
		m.powerOffAt(cut)
		uncut := m.tryStart() == nil && m.Join(w.bounded(), token) == nil
		m.powerOff()
		m.finish(m.start().Join(w.bounded(), token))
		m.wantMember(2, 1)
		return uncut
	})
}

func TestJoinThatWasGivenUpCanBeRepeated(t *testing.T) {
	for patience := time.Millisecond; patience < time.Second; patience *= 2 {
		simulate(t, func(_ *testing.T, w *world) {
			w.net.SetLatency(time.Millisecond, 3*time.Millisecond)
			token := w.machine("n1").found().token().String()
			m := w.machine("n2").start()
			ctx, cancel := context.WithTimeout(w.bounded(), patience)
			defer cancel()
			_ = m.Join(ctx, token) // It gets further each time.
			m.finish(m.Join(w.bounded(), token))
			m.wantMember(2, 1)
		})
	}
}

func TestMemberRefusesInitAndJoin(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1, other := w.machine("n1").found(), w.machine("other").found()
		n2 := w.machine("n2").join(n1)
		for _, m := range []*machine{n1, n2} {
			wantError(t, m.Init(w.bounded()), "already a member")
			wantError(t, m.Join(w.bounded(), n1.token().String()), "already a member")
			wantError(t, m.Join(w.bounded(), other.token().String()), "already a member")
		}
	})
}

func TestOutsiderRefusesClients(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n1").start()
		_, err := m.Open(w.bounded(), nbd.Peer{}, "a")
		wantError(t, err, "not in a cluster yet")
		_, err = m.List(w.bounded(), nbd.Peer{})
		wantError(t, err, "not in a cluster yet")
	})
}

func TestNodesFindEachOtherAtTheirLatestAddresses(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		n2, n3 := w.machine("n2").join(n1), w.machine("n3").join(n1)
		time.Sleep(time.Minute) // All three become voters.
		n3.config.Address, n3.config.Zone = "n3:9000", "rack2"
		n3.restart()
		if got := n1.state().Nodes[3]; got.Address != "n3:9000" || got.Zone != "rack2" {
			t.Fatalf("the catalog has %+v", got)
		}
		time.Sleep(time.Second)
		for _, m := range []*machine{n1, n2, n3} {
			m.powerOff()
		}
		// n3 cannot know this address, so n1 must know n3's.
		n1.config.Address = "n1:9000"
		n3.start()
		n1.restart()
	})
}

func TestTakenNameIsFatalAndNotRemembered(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		m := w.machine("n2").join(n1)
		m.stop()
		m.config.Name = "n1"
		wantError(t, m.start().failure(), `another node is already named "n1"`)
		if labels, _, err := Recall(m.device.FS(), m.config.Dir); labels.Name != "n2" {
			t.Fatalf("it remembers %+v, %v", labels, err)
		}
	})
}

func TestRemovedNodeIsCutOff(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		w.machine("n2").join(n1)
		n3 := w.machine("n3").join(n1)
		check(t, n3.Parts().Endpoint.Ping(w.bounded(), 1))
		check(t, n1.Parts().Steward.RemoveNode(w.bounded(), 3))
		wantError(t, n3.failure(), "removed")
		time.Sleep(time.Second) // Its old connection is closed without a word.
		wantError(t, n3.Parts().Endpoint.Ping(w.bounded(), 1), "removed")
		n3.stop()
		wantError(t, n3.start().failure(), "removed")
	})
}

func TestHalfOfADirectoryIsRefused(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n1").found()
		m.stop()
		storage := m.config.Storage
		m.config.Storage = consensus.MemoryStorage()
		wantError(t, m.tryStart(), "lost its copy of the catalog")

		m.config.Storage = storage
		check(t, m.device.FS().Remove("/state/node"))
		wantError(t, m.tryStart(), "lost its node file")
	})
}

func TestDamagedOrNewerNodeFileIsRefused(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		m := w.machine("n1").found()
		m.stop()
		fs := m.device.FS()
		good, err := disk.ReadFile(fs, "/state/node")
		check(t, err)
		for _, c := range []struct {
			text []byte
			says string
		}{
			{nil, "damaged"},
			{good[:len(good)/2], "damaged"},
			{bytes.Replace(good, []byte(`"Synced": true`), []byte(`"Synced": null`), 1), "damaged"},
			{bytes.Replace(good, []byte("kelpie node 1"), []byte("kelpie node 2"), 1), "node format 2"},
		} {
			check(t, disk.WriteFile(fs, "/state/node", c.text))
			wantError(t, m.tryStart(), c.says)
		}
	})
}

func TestFullStateDirectoryDelaysOnlyTheNodeFile(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1", "/a")
		n1.mounts["/a"] = fakedisk.New(2)
		n1.found().device.SetCapacity(0)
		n1.restart()
		w.machine("n2").join(n1)
		n1.device.SetCapacity(fakedisk.DefaultCapacity)
		time.Sleep(2 * saveRetry)
		if peers := n1.file.record().Peers; len(peers.Nodes) != 2 {
			t.Fatalf("the node file has %+v", peers)
		}
	})
}

func TestCloseIsPromptWithPeersGone(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		n2, n3, n4 := w.machine("n2").join(n1), w.machine("n3").join(n1), w.machine("n4").start()
		token := n2.token().String()
		time.Sleep(time.Minute)
		n2.powerOff()
		n3.powerOff()
		joined, joiner := make(chan error), n4.Node
		go func() { joined <- joiner.Join(t.Context(), token) }()
		time.Sleep(time.Millisecond)

		start := time.Now()
		check(t, errors.Join(n4.Close(), n1.Close()))
		if took := time.Since(start); took > 2*time.Second {
			t.Errorf("closing took %v", took)
		}
		wantError(t, <-joined, "stopping")
	})
}
