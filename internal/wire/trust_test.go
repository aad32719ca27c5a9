package wire

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// stranger connects to node 2 without an Endpoint, and stops before the hello.
func (r *rig) stranger(certs ...tls.Certificate) *conn {
	c := newConn(must(r.net.Host("stranger").Dial(r.Context(), "n2:7000")), new(traffic), tls.Client, newTLSConfig(certs...))
	r.Cleanup(func() { c.close(net.ErrClosed) })
	r.ok(c.tls.Handshake())
	return c
}

func (r *rig) greeted(id pki.Identity, p purpose) *conn {
	c := r.stranger(must(id.Certificate()))
	must(c.greet(newHello(p, "")))
	return c
}

func (r *rig) isDropped(c *conn) {
	r.Helper()
	c.setTimeout(time.Second)
	if h, _, err := c.readFrame(messageLimits); !errors.Is(err, io.EOF) {
		r.Errorf("got %+v and error %v, want the connection closed", h, err)
	}
}

func TestStrangersAreRefusedWithTheCause(t *testing.T) {
	simulate(t, func(r *rig) {
		r.node(2)
		own := []tls.Certificate{must(r.identity(1).Certificate())}
		foreign := []tls.Certificate{must(newRig(r, nil).identity(1).Certificate())}
		for _, test := range []struct {
			certs []tls.Certificate
			hello hello
			cause string
		}{
			{nil, newHello(laneData, ""), "no certificate"},
			{nil, newHello(purposeStream, ""), "no certificate"},
			{foreign, newHello(laneControl, ""), "another cluster"},
			{own, hello{Oldest: 7, Newest: 9, Purpose: laneData}, "versions 7 to 9 and 1 to 1"},
			{own, newHello("teleport", ""), `"teleport" are not known`},
		} {
			c := r.stranger(test.certs...)
			_, err := c.greet(test.hello)
			r.refused(err, test.cause)
			r.isDropped(c)
		}
	})
}

func TestCertificateWithoutItsKeyIsUseless(t *testing.T) {
	simulate(t, func(r *rig) {
		r.node(2)
		copied := must(r.identity(1).Certificate())
		copied.PrivateKey = must(r.identity(1).Certificate()).PrivateKey
		if _, err := r.stranger(copied).greet(newHello(laneData, "")); err == nil {
			r.Error("it was let in")
		}
	})
}

func TestVersionsAgreeOnTheHighestInCommon(t *testing.T) {
	if got, err := (hello{Oldest: 1, Newest: 3}).agree(hello{Oldest: 2, Newest: 5}); got != 3 || err != nil {
		t.Errorf("got %d, %v", got, err)
	}
}

func TestLaterReleaseIsServedInTheVersionOfThisOne(t *testing.T) {
	simulate(t, func(r *rig) {
		r.node(2)
		c := r.stranger(must(r.identity(1).Certificate()))
		r.ok(frame{kind: kindHello, head: []byte(`{"oldest": 1, "newest": 9, "purpose": "data", "novelty": [7]}`)}.writeTo(c.tls))
		answer := must(c.readHello())
		if version, err := (hello{Oldest: 1, Newest: 9}).agree(answer); version != newestVersion || answer.Refused != "" {
			r.Fatalf("the answer is %+v, for version %d: %v", answer, version, err)
		}
		// A request that only the later release knows fails alone.
		for _, step := range []struct {
			op   Op
			want kind
		}{{0x7f00, kindError}, {opPing, kindReply}} {
			r.ok(frame{kind: kindRequest, op: step.op, id: 1}.writeTo(c.tls))
			if h, _, err := c.readFrame(messageLimits); err != nil || h.kind != step.want {
				r.Errorf("request %#x got %+v, %v", step.op, h, err)
			}
		}
	})
}

func TestDiallerChecksWhoAnswers(t *testing.T) {
	onBothNetworks(t, func(r *rig) {
		a := r.node(1)
		r.addresses.Store(ids.Node(2), r.node(3).config.Address)
		r.fails(a.Ping(r.Context(), 2), ErrUnreachable, "node 3 answers there")
		r.addresses.Store(ids.Node(4), newRig(r, r.net).node(4).config.Address)
		r.fails(a.Ping(r.Context(), 4), ErrUnreachable, "another cluster")
	})
}

func TestRemovedNodeLosesItsConnectionsAndIsToldWhy(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b, c := r.node(1), r.node(2), r.node(3)
		r.echo(a, 2, 1, 1)
		r.echo(b, 1, 1, 1)
		wait := r.flood(c, 1, opHold, 1, nil)
		streams := a.Streams()
		stream := must(b.DialStream(r.Context(), 1))
		must(streams.Accept())

		r.removed.Store(ids.Node(2), true)
		a.Recheck()
		r.ok(stream.SetDeadline(time.Now().Add(time.Second)))
		_, err := stream.Read(make([]byte, 1))
		r.fails(err, io.EOF, "")
		time.Sleep(time.Second)
		r.refused(call(r.Context(), b, 1, opEcho), "node 2 was removed")
		r.fails(call(r.Context(), a, 2, opEcho), ErrUnreachable, "node 2 was removed")
		close(r.release)
		wait()
	})
}

func TestAdmitSeesThePeersKeyInBothDirections(t *testing.T) {
	simulate(t, func(r *rig) {
		b, config := r.node(2), r.listed(1)
		config.Admit = func(p pki.Peer) error {
			if p.Node != 2 || !bytes.Equal(p.PublicKey, b.config.Identity.Key.Public()) {
				return errors.New("wrong key")
			}
			return nil
		}
		r.echo(r.start(config), 2, 1, 1)
		r.echo(b, 1, 1, 1)
		r.refused(r.start(r.config(2, "twin:7000")).Ping(r.Context(), 1), "wrong key")
	})
}

func TestUnfinishedHandshakesAreBoundedInNumberAndTime(t *testing.T) {
	simulate(t, func(r *rig) {
		a, b := r.node(1), r.node(2)
		r.echo(a, 2, 1, 1)
		for range maxHandshakes + 10 {
			must(r.net.Host("mute").Dial(r.Context(), "n2:7000"))
		}
		time.Sleep(time.Second)
		if open := openConns(b); open != 1+maxHandshakes {
			r.Errorf("%d connections are open, want %d", open, 1+maxHandshakes)
		}
		r.echo(a, 2, 1, 1)
		time.Sleep(2 * handshakeTimeout)
		if open := openConns(b); open != 1 {
			r.Errorf("%d connections are open, want 1", open)
		}
		r.ok(a.Ping(r.Context(), 2))
	})
}

func TestDialGivesUpOnAPeerThatAcceptsAndSaysNothing(t *testing.T) {
	simulate(t, func(r *rig) {
		r.listed(2)
		r.within(handshakeTimeout+time.Second, func() {
			r.fails(r.node(1).Ping(r.timeout(time.Minute), 2), ErrUnreachable, "timeout")
		})
	})
}
