package admin

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/pki"
)

// IssueClient signs a certificate for an NBD client, and grants it volumes.
func (a *Admin) IssueClient(ctx context.Context, q api.NewClient) (api.Credentials, error) {
	if err := catalog.CheckName("client", q.Name); err != nil {
		return api.Credentials{}, err
	}
	now := time.Now().UTC()
	grant := catalog.Grant{Client: pki.Client{Name: q.Name, PublicKey: q.PublicKey}, ReadOnly: q.ReadOnly, Issued: now}
	if q.TTLSeconds < 0 {
		return api.Credentials{}, api.Errorf(api.Invalid, "a certificate cannot last for a negative time")
	} else if q.TTLSeconds > 0 {
		grant.Expires = now.Add(api.Duration(q.TTLSeconds))
	}
	var cert []byte
	err := a.change(ctx, func(s *catalog.State) (_ catalog.Command, err error) {
		grant.Volumes = nil
		for _, name := range slices.Compact(slices.Sorted(slices.Values(q.Volumes))) {
			v, err := s.VolumeNamed(name)
			if err != nil {
				return nil, err
			}
			grant.Volumes = append(grant.Volumes, v.ID)
		}
		if cert, err = s.Authority.IssueClient(grant.Client, grant.Expires); err != nil {
			return nil, api.Errorf(api.Invalid, "cannot issue a certificate: %v", err)
		}
		return catalog.AddGrant{Grant: grant}, nil
	})
	if err != nil {
		return api.Credentials{}, err
	}
	s := a.node.Catalog.State()
	a.node.Log.Info("the operator issued a client certificate", "client", q.Name, "volumes", q.Volumes, "read_only", q.ReadOnly)
	return api.Credentials{
		Grant:       describeGrant(s, grant),
		Certificate: string(pki.CertificatePEM(cert)), Authority: string(pki.CertificatePEM(s.Authority.Cert)),
	}, nil
}

// Clients lists the NBD clients that have been issued certificates, by name.
func (a *Admin) Clients(ctx context.Context) ([]api.Grant, error) {
	s, _ := a.current(ctx)
	all := []api.Grant{}
	for _, name := range slices.Sorted(maps.Keys(s.Grants)) {
		all = append(all, describeGrant(s, s.Grants[name]))
	}
	return all, checkRead(s)
}

// RevokeClient ends a client's grant. Each node cuts its connections as it hears.
func (a *Admin) RevokeClient(ctx context.Context, q api.ClientName) error {
	err := a.change(ctx, func(*catalog.State) (catalog.Command, error) { return catalog.RevokeGrant{Name: q.Name}, nil })
	if err == nil {
		a.node.Log.Info("the operator revoked a client certificate", "client", q.Name)
	}
	return err
}

func describeGrant(s *catalog.State, g catalog.Grant) api.Grant {
	return api.Grant{
		Name: g.Name, Volumes: s.GrantedVolumes(g), ReadOnly: g.ReadOnly,
		Issued: g.Issued, Expires: g.Expires, Expired: g.Expired(time.Now()),
	}
}
