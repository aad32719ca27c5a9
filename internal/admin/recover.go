package admin

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
)

// recoverPatience covers finding the survivors, and electing a leader among them.
const recoverPatience = time.Minute

// Recover goes on without the nodes and disks that are gone, and says what
// that cost.
func (a *Admin) Recover(ctx context.Context) (api.Recovery, error) {
	ctx, cancel := context.WithTimeout(ctx, recoverPatience)
	defer cancel()
	givenUp, err := a.node.Steward.Recover(ctx)
	if err != nil {
		return api.Recovery{}, err
	}
	s := a.node.Catalog.State()
	recovery := api.Recovery{
		Nodes: []string{}, Disks: []string{}, QuorumLost: givenUp.Reformed, LastHeard: givenUp.LastHeard,
		Unvouched: health.AllUnvouched(s), FewerCopies: []string{},
		CatalogRestored: givenUp.Rebased.Done, CatalogChangesLost: givenUp.Rebased.Done && !givenUp.Rebased.Exact,
		Unnamed: givenUp.Rebased.Unnamed,
	}
	owners := maps.Clone(s.Nodes)
	for _, n := range givenUp.Nodes {
		recovery.Nodes, owners[n.ID] = append(recovery.Nodes, n.Name), n
	}
	for _, d := range givenUp.Disks {
		recovery.Disks = append(recovery.Disks, owners[d.Node].Name+":"+d.Path)
	}
	for _, d := range givenUp.Accepted {
		recovery.OldDisks = append(recovery.OldDisks, owners[d.Node].Name+":"+d.Path)
	}
	slices.Sort(recovery.Disks)
	short := func(id ids.Group, g *catalog.Group) bool {
		return g.Worth(catalog.AnyDisk) < s.Policies[id.Policy()].Width()
	}
	for _, v := range s.VolumesIn(short) {
		recovery.FewerCopies = append(recovery.FewerCopies, health.Unnamed(v).Qualify(v.Name))
	}
	a.node.Log.Warn("the operator recovered the cluster", "nodes", recovery.Nodes, "disks", recovery.Disks, "unvouched", len(recovery.Unvouched))
	return recovery, nil
}
