// Package access admits NBD clients by their certificates. It stands between the
// NBD server and the gateway, and holds each client to its grant in the catalog.
package access

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/volume"
	"github.com/kelpie/kelpie/nbd"
)

// errNotGranted is the same for a volume that exists and for one that does not.
var errNotGranted = errors.New("the client's certificate is for no volume of that name")

// Guard is an nbd.Backend. A client without TLS passes unchecked: it has come
// through a socket that the operator has chosen to trust.
type Guard struct {
	Catalog *catalog.Catalog
	Gateway *volume.Gateway
}

// List returns the names of the volumes that the client may open.
func (g Guard) List(ctx context.Context, peer nbd.Peer) ([]string, error) {
	if peer.TLS == nil {
		return g.Gateway.List(ctx, peer)
	}
	s, err := g.Gateway.State(ctx)
	if err != nil {
		return nil, err
	}
	grant, err := grantOf(s, peer)
	if err != nil {
		return nil, denied(err)
	}
	return s.GrantedVolumes(grant), nil
}

// Open opens a volume or a snapshot for as long as the client's grant lasts.
func (g Guard) Open(ctx context.Context, peer nbd.Peer, name string) (nbd.Device, error) {
	if peer.TLS == nil {
		return g.Gateway.Open(ctx, peer, name)
	}
	// This comes first, because the gateway's errors say which volumes exist.
	if err := permit(g.Catalog.State(), peer, name); err != nil {
		s, err := g.Gateway.State(ctx) // The grant may be news to this node.
		if err != nil {
			return nil, err
		}
		if err := permit(s, peer, name); err != nil {
			return nil, denied(err)
		}
	}
	d, err := g.Gateway.Open(ctx, peer, name)
	if err != nil {
		return nil, err
	}
	// The gateway went by a later state, in which the name may be another volume's.
	grant, err := grantOf(g.Catalog.State(), peer)
	if err == nil && !grant.Covers(volume.Of(d)) {
		err = errNotGranted
	}
	if err != nil {
		return nil, errors.Join(denied(err), d.Close(true))
	}
	return newDevice(d, g.Catalog, grant), nil
}

func grantOf(s *catalog.State, peer nbd.Peer) (catalog.Grant, error) {
	client, err := identify(s, *peer.TLS)
	if err != nil {
		return catalog.Grant{}, err
	}
	return s.GrantOf(client, time.Now())
}

// permit refuses an export that the client's grant does not cover.
func permit(s *catalog.State, peer nbd.Peer, export string) error {
	grant, err := grantOf(s, peer)
	if err != nil {
		return err
	}
	name, _, _ := strings.Cut(export, "@")
	if v, err := s.VolumeNamed(name); err != nil || !grant.Covers(v.ID) {
		return errNotGranted
	}
	return nil
}

func denied(cause error) error { return fmt.Errorf("%w: %w", nbd.ErrPermission, cause) }
