package cluster

import (
	"context"
	"errors"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/hypervisor"
	"github.com/kelpie/kelpie/internal/node"
)

// checkLibvirt looks only at the URI: libvirt may well start after the node.
func checkLibvirt(uri string) error {
	if uri == "" {
		return nil
	}
	parsed, err := hypervisor.ParseURI(uri)
	if err != nil {
		return api.Errorf(api.Invalid, "--libvirt: %v", err)
	}
	if !hypervisor.IsLocal(parsed) {
		return api.Errorf(api.Invalid, "--libvirt: %q is not a socket on this host, and only this host's domains can use the node's socket\nUse %s.",
			uri, hypervisor.SystemURI)
	}
	return nil
}

// resumeDomains returns once ctx has ended.
func resumeDomains(ctx context.Context, n *node.Node, c Config) {
	resumer := hypervisor.Resumer{
		URI: c.Libvirt, Socket: nbdSocketPath(c.Dir), Log: c.Log,
		Serves: func(export string) bool {
			parts := n.Parts()
			return parts != nil && parts.Gateway.Serves(export)
		},
		TakenFrom: func(export, domainUUID string) (bool, error) {
			parts := n.Parts()
			if parts == nil {
				return false, errors.New("the node has stopped")
			}
			return parts.Gateway.TakenFrom(ctx, export, domainUUID)
		},
	}
	resumer.Run(ctx)
}
