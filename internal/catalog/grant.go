package catalog

import (
	"bytes"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// Grant is what the holder of a client certificate may open over NBD: some volumes
// and their snapshots. Those are known by id, so a grant follows a rename and a
// name that is used again grants nothing.
type Grant struct {
	pki.Client
	Volumes  []ids.Volume
	ReadOnly bool `json:",omitempty"`
	Issued   time.Time
	Expires  time.Time `json:",omitzero"` // Zero is never.
}

// Covers reports whether the grant is for this volume.
func (g Grant) Covers(volume ids.Volume) bool { return slices.Contains(g.Volumes, volume) }

// Expired reports whether the grant's time is up.
func (g Grant) Expired(now time.Time) bool { return !g.Expires.IsZero() && !now.Before(g.Expires) }

// GrantOf returns the grant of a client whose certificate is good, or a refusal.
// The key must match, so a name that is issued again revives no old certificate.
func (s *State) GrantOf(c pki.Client, now time.Time) (Grant, error) {
	g, ok := s.Grants[c.Name]
	switch {
	case !ok || !bytes.Equal(g.PublicKey, c.PublicKey):
		return Grant{}, refuse(NotFound, "the certificate of client %q was revoked", c.Name)
	case g.Expired(now):
		return Grant{}, refuse(Conflict, "the certificate of client %q expired at %s", c.Name, g.Expires.Format(time.RFC3339))
	}
	return g, nil
}

// GrantedVolumes returns the names that the grant's volumes have now, in order.
func (s *State) GrantedVolumes(g Grant) []string {
	names := []string{}
	for _, id := range g.Volumes {
		if v := s.Volume(id); v != nil && !v.Deleted {
			names = append(names, v.Name)
		}
	}
	slices.Sort(names)
	return names
}

// AddGrant lets a new client in.
type AddGrant struct{ Grant Grant }

func (c AddGrant) apply(s *State) error {
	g := c.Grant
	if err := CheckName("client", g.Name); err != nil {
		return err
	}
	switch _, taken := s.Grants[g.Name]; {
	case taken:
		return refuse(Conflict, "there is already a client named %[1]q\n"+
			"Choose another name, or first: kelpie client revoke %[1]s --yes", g.Name)
	case len(s.Grants) >= maxGrants:
		return refuse(Conflict, "the cluster is at its limit of %d clients\nRevoke some. See: kelpie client list", maxGrants)
	case len(g.Volumes) == 0 || len(g.Volumes) > maxGranted:
		return refuse(Invalid, "a client must be given from 1 to %d volumes, not %d", maxGranted, len(g.Volumes))
	}
	for _, id := range g.Volumes {
		// An id that is yet to be given out would grant some later volume.
		if v := s.Volume(id); v == nil || v.Deleted {
			return refuse(Outdated, "a volume was deleted meanwhile")
		}
	}
	s.Grants = with(s.Grants, g.Name, g)
	return nil
}

// RevokeGrant shuts a client out.
type RevokeGrant struct{ Name string }

func (c RevokeGrant) apply(s *State) error {
	if _, ok := s.Grants[c.Name]; !ok {
		return refuse(NotFound, "there is no client named %q\nSee: kelpie client list", c.Name)
	}
	s.Grants = without(s.Grants, c.Name)
	return nil
}
