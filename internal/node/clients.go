package node

import (
	"context"
	"crypto/tls"
	"fmt"

	"github.com/kelpie/kelpie/internal/access"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/nbd"
)

// List implements nbd.Backend.
func (n *Node) List(ctx context.Context, peer nbd.Peer) ([]string, error) {
	if p := n.Parts(); p != nil {
		return p.guard().List(ctx, peer)
	}
	return nil, n.noCluster()
}

// Open implements nbd.Backend.
func (n *Node) Open(ctx context.Context, peer nbd.Peer, name string) (nbd.Device, error) {
	if p := n.Parts(); p != nil {
		return p.guard().Open(ctx, peer, name)
	}
	return nil, n.noCluster()
}

func (p *Parts) guard() access.Guard { return access.Guard{Catalog: p.Catalog, Gateway: p.Gateway} }

// ClientTLS returns the configuration of an NBD port that admits the clients to
// whom the cluster has issued certificates. hosts are what they may know it by.
func (n *Node) ClientTLS(hosts ...string) (*tls.Config, error) {
	return access.NewTLS(func(ctx context.Context) (*catalog.State, error) {
		p := n.Parts()
		if p == nil {
			return nil, n.noCluster()
		}
		return p.Catalog.Await(ctx, 1) // The first command brings the authority.
	}, hosts...)
}

func (n *Node) noCluster() error {
	return fmt.Errorf("node %q is not in a cluster yet: run kelpie cluster init, or kelpie cluster join", n.Name())
}
