package admin

import (
	"context"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
)

var errNoDomain = api.Errorf(api.Invalid, "no domain was named")

// NBDURIs returns the ways into this node.
func (a *Admin) NBDURIs(context.Context) ([]string, error) {
	return a.describer(a.node.Catalog.State()).uris(""), nil
}

// Reconnect has a domain's QEMU connect to a grown volume again. It needs a
// quorum, so that QEMU is sure to be told the present size.
func (a *Admin) Reconnect(ctx context.Context, q api.Reconnect) error {
	if q.DomainUUID == "" {
		return errNoDomain
	}
	return a.withQuorum(ctx, func(ctx context.Context, s *catalog.State) error {
		v, err := s.VolumeNamed(q.Name)
		if err != nil {
			return err
		}
		return a.node.Gateway.HangUp(ctx, v, q.DomainUUID)
	})
}

// ForgetDisk makes a domain new to an export on this node.
func (a *Admin) ForgetDisk(_ context.Context, q api.Reconnect) error {
	if q.DomainUUID == "" {
		return errNoDomain
	}
	a.node.Gateway.Forget(q.Name, q.DomainUUID)
	return nil
}
