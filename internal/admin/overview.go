package admin

import (
	"context"

	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/recovery"
)

// Overview is Status with the figures behind it, all from one survey.
func (a *Admin) Overview(ctx context.Context) health.Overview {
	survey := a.survey(ctx)
	survey.Misplaced = a.node.Steward.PlacementPending(survey.State)
	return survey.Overview()
}

// Upkeep returns what this node's recovery and scrub have done.
func (a *Admin) Upkeep() recovery.Totals { return a.node.Recovery.Totals() }

// ParentOf returns the volume that a clone reads from, or 0. A name would not do:
// that of a deleted parent may be in use again.
func (a *Admin) ParentOf(id ids.Volume) ids.Volume {
	if v := a.node.Catalog.State().Volume(id); v != nil {
		return v.Origin.Volume
	}
	return 0
}
