package node

import (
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
)

// Parts are the services that a member runs.
type Parts struct {
	Self      ids.Node
	Catalog   *catalog.Catalog
	Stores    []*store.Store // Those that were open when Parts was called.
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
		parts := m.Parts
		parts.Stores = m.disks.list()
		return &parts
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
