package node

import (
	"bytes"
	"net"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/wire"
	"github.com/kelpie/kelpie/nbd"
)

func (w *world) trio() (n1, n2, n3 *machine) {
	n1 = w.machine("n1").found()
	n2, n3 = w.machine("n2").join(n1), w.machine("n3").join(n1)
	time.Sleep(time.Minute) // All three become voters.
	return n1, n2, n3
}

// offFor stops some machines for a while, and returns when they are ready again.
func offFor(d time.Duration, machines ...*machine) {
	for _, m := range machines {
		m.stop()
	}
	time.Sleep(d)
	for _, m := range machines {
		m.start()
	}
	for _, m := range machines {
		m.awaitReady()
	}
	time.Sleep(5 * time.Second)
}

func (m *machine) identity() pki.Identity { return m.file.record().Identity }

func (m *machine) wantRenewals(want int) {
	m.t.Helper()
	own := m.identity()
	if n := m.state().Nodes[own.Node]; n.Renewals != want || !bytes.Equal(n.PublicKey, own.Key.Public()) {
		m.t.Fatalf("%s should have renewed its key %d times, and the catalog has %+v", m.host, want, n)
	}
}

// caller returns what pings the machine, from another host that shows id.
func (m *machine) caller(id pki.Identity) (ping func() error) {
	m.t.Helper()
	name := ids.Random[ids.Disk]().String()
	host, target := m.net.Host(name), m.identity().Node
	listener, err := host.Listen(name + ":1")
	check(m.t, err)
	e, err := wire.New(wire.Config{
		Network: host, Listener: listener, Identity: id,
		Resolve: func(ids.Node) (string, bool) { return m.config.Address, true },
		Admit:   func(pki.Peer) error { return nil },
	})
	check(m.t, err)
	m.t.Cleanup(func() { _ = e.Close() })
	return func() error { return e.Ping(m.bounded(), target) }
}

func TestKeysAreRenewedUnderWritesAndTheOldOnesWithdrawn(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1, n2, n3 := w.trio()
		create, err := n1.state().NewVolume("a", ids.ObjectSize, catalog.Scheme{Copies: 3}, time.Now())
		check(t, err)
		check(t, n1.Parts().Consensus.Propose(w.bounded(), create))
		offFor(keyLife-90*time.Second, n1, n2, n3)
		n2.wantRenewals(0)
		old := n1.caller(n2.identity())
		check(t, old())

		conn, _ := net.Pipe()
		d, err := n1.Open(w.bounded(), nbd.Peer{Conn: conn}, "a")
		check(t, err)
		check(t, d.Write(w.bounded(), make([]byte, 512), 0))
		epoch := n1.state().Epoch
		w.net.SetLatency(time.Millisecond, 3*time.Millisecond)
		for began := time.Now(); time.Since(began) < 30*time.Second; {
			check(t, d.Write(w.bounded(), make([]byte, 512), 0))
		}
		if made := n1.state().Epoch - epoch; made != 3 {
			t.Errorf("three renewals made %d changes to the catalog", made)
		}
		check(t, d.Close(true))
		for _, m := range []*machine{n1, n2, n3} {
			m.wantRenewals(1)
		}
		wantError(t, old(), "not the present one")
	})
}

func TestLoneNodeWithAnOldNodeFileRecordsTheKeyThatItUses(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		old := n1.identity()
		offFor(keyLife, n1)
		n1.wantRenewals(1)
		check(t, n1.file.update(func(r *record) { r.Identity = old }))
		offFor(0, n1)
		n1.wantRenewals(2)
		w.machine("n2").join(n1)
	})
}

func TestNodeThatWasOffForYearsTrustsAClusterThatIsAllNew(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1, n2, sleeper := w.trio()
		sleeper.powerOff()
		for range 8 {
			offFor(keyLife, n1, n2)
		}
		n4 := w.machine("n4").join(n2)
		n5 := w.machine("n5").join(n4)
		time.Sleep(time.Minute)
		for id, m := range []*machine{n1, n2} {
			check(t, n5.Parts().Steward.RemoveNode(w.bounded(), ids.Node(id+1)))
			m.stop()
			time.Sleep(time.Minute)
		}
		offFor(0, sleeper)
		sleeper.wantRenewals(1)
		check(t, sleeper.Parts().Endpoint.Ping(w.bounded(), 5))
	})
}

func TestRenewalSurvivesAPowerCutAtEveryStep(t *testing.T) {
	atEveryCut(t, func(_ *testing.T, w *world, cut int) bool {
		n1 := w.machine("n1").found()
		m := w.machine("n2").join(n1)
		m.stop()
		n1.stop()
		time.Sleep(keyLife)
		n1.start()
		m.device.PowerOffAt(cut)
		uncut := m.tryStart() == nil
		if uncut {
			time.Sleep(5 * time.Second)
			uncut = m.file.record().Peers.Nodes[2].Renewals == 1
		}
		m.powerOff()
		offFor(0, m)
		m.wantRenewals(1)
		return uncut
	})
}

// A removed node still has the authority's key, in its copy of the catalog.
func TestRemovedNodeIsRefusedUnderAnyName(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1, n2, n3 := w.trio()
		own, authority := n3.identity(), n3.state().Authority
		renewed, err := own.Renew(authority, time.Now())
		check(t, err)
		as := func(signer, node ids.Node) pki.Identity {
			sponsor := own
			if signer != own.Node {
				sponsor.Node, sponsor.Lineage = signer, n1.identity().Lineage
			}
			id, err := sponsor.Sponsor(authority, node, own.Key.Public(), time.Now())
			check(t, err)
			id.Key = own.Key
			return id
		}
		bare := as(3, 9)
		bare.Lineage = nil
		asAnother := own
		asAnother.Node = 2
		asAnother, err = asAnother.Renew(authority, time.Now())
		check(t, err)
		wantError(t, n1.caller(asAnother)(), "no node that this one knows has vouched")

		check(t, n1.Parts().Steward.RemoveNode(w.bounded(), 3))
		n3.stop()
		refusesAll := func() {
			wantError(t, n1.caller(own)(), "node 3 was removed")
			wantError(t, n1.caller(renewed)(), "node 3 was removed")
			wantError(t, n1.caller(as(3, 2))(), "not the present one")
			wantError(t, n1.caller(as(3, 9))(), "withdrawn")
			wantError(t, n1.caller(as(1, 9))(), "no node that this one knows has vouched")
			wantError(t, n1.caller(bare)(), "no node that this one knows has vouched")
		}
		refusesAll()

		// Alone, a node cannot replay its catalog.
		time.Sleep(time.Minute)
		member := n2.identity()
		n2.stop()
		n1.stop()
		n1.start()
		refusesAll()
		check(t, n1.caller(member)())
	})
}
