package admin

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/pki"
)

const (
	// secretSize puts a token's secret beyond guessing.
	secretSize = 16
	// tokenAddresses is enough to join while some nodes are down, and keeps a
	// token short enough to paste.
	tokenAddresses = 3
)

// Token makes a join token.
func (a *Admin) Token(ctx context.Context, q api.TokenRequest) (api.Token, error) {
	ttl := api.Duration(q.TTLSeconds)
	if ttl <= 0 {
		return api.Token{}, api.Errorf(api.Invalid, "a token must last for some time\nGive --ttl a duration such as 1h.")
	}
	secret := make([]byte, secretSize)
	_, _ = rand.Read(secret) // It cannot fail.
	var expires time.Time
	err := a.change(ctx, func(*catalog.State) (catalog.Command, error) {
		now := time.Now().UTC()
		expires = now.Add(ttl)
		return catalog.AddToken{Token: catalog.Token{Hash: catalog.HashSecret(secret), Expires: expires}, Now: now}, nil
	})
	if err != nil {
		return api.Token{}, err
	}
	s := a.node.Catalog.State()
	token := pki.Token{Addresses: []string{s.Nodes[a.node.Self].Address}, Fingerprint: pki.Fingerprint(s.Authority.Cert), Secret: secret}
	for _, id := range nodesOf(s) {
		if n := s.Nodes[id]; id != a.node.Self && !n.Down && len(token.Addresses) < tokenAddresses {
			token.Addresses = append(token.Addresses, n.Address)
		}
	}
	return api.Token{Token: token.String(), Expires: expires}, nil
}

// Settings returns the cluster's settings.
func (a *Admin) Settings(ctx context.Context) (api.Settings, error) {
	s, _ := a.current(ctx)
	return settingsOf(s), checkRead(s)
}

// Set changes some settings, and returns them all.
func (a *Admin) Set(ctx context.Context, q api.SettingsChange) (api.Settings, error) {
	set := catalog.Set{RecoveryRate: q.RecoveryRate}
	if q.RebuildAfterSeconds != nil {
		set.RebuildAfter = new(api.Duration(*q.RebuildAfterSeconds))
	}
	if q.ScrubIntervalSeconds != nil {
		set.ScrubInterval = new(api.Duration(*q.ScrubIntervalSeconds))
	}
	err := a.change(ctx, func(*catalog.State) (catalog.Command, error) { return set, nil })
	return settingsOf(a.node.Catalog.State()), err
}

func settingsOf(s *catalog.State) api.Settings {
	return api.Settings{
		RebuildAfterSeconds:  s.Settings.RebuildAfter.Seconds(),
		RecoveryRate:         s.Settings.RecoveryRate,
		ScrubIntervalSeconds: s.Settings.ScrubInterval.Seconds(),
	}
}
