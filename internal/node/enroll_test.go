package node

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/wire"
)

func TestRefusedJoinChangesNothing(t *testing.T) {
	for says, spoil := range map[string]func(*machine, *pki.Token){
		"token is wrong":           func(_ *machine, token *pki.Token) { token.Secret[0]++ },
		"has expired":              func(*machine, *pki.Token) { time.Sleep(time.Hour) },
		"not of the cluster":       func(_ *machine, token *pki.Token) { token.Fingerprint[0]++ },
		"no node in the token":     func(_ *machine, token *pki.Token) { token.Addresses = []string{"gone:7420"} },
		`already named "n1"`:       func(m *machine, _ *pki.Token) { m.config.Name = "n1" },
		"is a loopback address":    func(m *machine, _ *pki.Token) { m.config.Address = "127.0.0.1:7420" },
		`address of node "n1"`:     func(m *machine, _ *pki.Token) { m.listen, m.config.Address = "n2:7420", "n1:7420" },
		"cannot connect to n2:999": func(m *machine, _ *pki.Token) { m.listen, m.config.Address = "n2:7420", "n2:999" },
	} {
		t.Run(says, func(t *testing.T) {
			simulate(t, func(t *testing.T, w *world) {
				n1, m := w.machine("n1").found(), w.machine("n2")
				token, good := n1.token(), m.config
				spoil(m, &token)
				wantError(t, m.start().Join(w.bounded(), token.String()), says)
				if s := n1.state(); s.LastNode != 1 || m.Parts() != nil {
					t.Fatalf("the nodes are %+v", s.Nodes)
				}
				m.stop()
				m.config = good
				m.join(n1).wantMember(2, 1)
			})
		})
	}
}

func TestJoinPassesOverMembersThatCannotHelp(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		n1 := w.machine("n1").found()
		n2, n3 := w.machine("n2").join(n1), w.machine("n3").join(n1)
		token := n3.token()
		time.Sleep(time.Minute)
		for _, other := range []*machine{n2, n3} {
			w.net.Cut("n1", other.host)
			w.net.Cut(other.host, "n1")
		}
		m := w.machine("n4").start()
		token.Addresses = []string{"gone:7420", "n1:7420"}
		wantError(t, m.Join(w.bounded(), token.String()), "cannot reach a majority")
		token.Addresses = append(token.Addresses, "n2:7420")
		check(t, m.Join(w.bounded(), token.String()))
		m.wantMember(4, 1)
	})
}

func TestNewNodeMayTakeADeadOnesAddress(t *testing.T) {
	simulate(t, func(_ *testing.T, w *world) {
		n1 := w.machine("n1").found()
		w.machine("n2").join(n1)
		w.machine("n3").join(n1).stop()
		m := w.machine("n3")
		m.config.Name = "fresh"
		m.join(n1).wantMember(4, 1)
	})
}

func TestMalformedOrNewerApplicationIsRefused(t *testing.T) {
	simulate(t, func(t *testing.T, w *world) {
		token := w.machine("n1").found().token()
		for request, says := range map[string]string{
			"{": "malformed", `{"Version": 1}`: "malformed", `{"Version": 2, "Node": 7}`: "format 2",
		} {
			_, err := wire.Enroll(w.bounded(), w.net.Host("n2"), token.Addresses[0], token.Fingerprint, []byte(request))
			wantError(t, err, says)
		}
		_, err := parseVerdict([]byte(`{"Version": 2, "Identity": 7}`))
		wantError(t, err, "format 2")
	})
}
