package node

import (
	"context"
	"fmt"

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
		return p.Gateway.List(ctx, peer)
	}
	return nil, n.noCluster()
}

// Open implements nbd.Backend.
func (n *Node) Open(ctx context.Context, peer nbd.Peer, name string) (nbd.Device, error) {
	if p := n.Parts(); p != nil {
		return p.Gateway.Open(ctx, peer, name)
	}
	return nil, n.noCluster()
}

func (n *Node) noCluster() error {
	return fmt.Errorf("node %q is not in a cluster yet: run kelpie cluster init, or kelpie cluster join", n.Name())
}
