package node

import (
	"context"
	"crypto/tls"
	"fmt"

	"github.com/kelpie/kelpie/internal/access"
	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/recovery"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/steward"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/volume"
	"github.com/kelpie/kelpie/internal/wire"
	"github.com/kelpie/kelpie/nbd"
)

// Parts are the services that a member runs.
type Parts struct {
	Self      ids.Node
	Catalog   *catalog.Catalog
	Stores    []*store.Store
	Endpoint  *wire.Endpoint
	Consensus *consensus.Member
	Steward   *steward.Steward
	Replicas  *replica.Service
	Recovery  *recovery.Service
	Gateway   *volume.Gateway
	Admin     *admin.Admin
}

// Parts returns the node's services, or nil until it is a member.
func (n *Node) Parts() *Parts {
	if m := n.member.Load(); m != nil && n.file.record().Founding == nil {
		return &m.Parts
	}
	return nil
}

// Admin returns what carries out commands, or nil until the node is a member.
func (n *Node) Admin() *admin.Admin {
	if p := n.Parts(); p != nil {
		return p.Admin
	}
	return nil
}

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
