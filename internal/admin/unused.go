package admin

import (
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/units"
)

// A client that has just exited takes a moment to be noticed, so what is in use
// is looked at again, for a while, before a command is refused.
const (
	leavePatience = 2 * time.Second
	leaveRecheck  = 50 * time.Millisecond
)

// itself stands, among the top layers of a volume's snapshots, for the volume.
const itself ids.Layer = 0

// awaitUnused refuses if a client keeps one of these open, and names it.
func (a *Admin) awaitUnused(ctx context.Context, id ids.Volume, layers ...ids.Layer) error {
	giveUp := time.Now().Add(leavePatience)
	for {
		err := a.checkUnused(ctx, id, layers)
		if err == nil || !time.Now().Before(giveUp) || !poll.Sleep(ctx, leaveRecheck) {
			return err
		}
	}
}

func (a *Admin) checkUnused(ctx context.Context, id ids.Volume, layers []ids.Layer) error {
	usages := pollNodes[ids.Volume, usage](ctx, a.node.Endpoint, nodesOf(a.node.Catalog.State()), opUsage, id)
	s := a.node.Catalog.State()
	v := s.Volume(id)
	if v == nil {
		return api.Errorf(api.NotFound, "the volume was deleted meanwhile")
	}
	if err := v.CheckLoaded(); err != nil {
		return err
	}
	if err := s.CheckUnclaimed(v); err != nil && slices.Contains(layers, itself) {
		return err
	}
	const advice = "\nStop what has it open, and try again."
	for _, layer := range layers {
		var names []string
		for _, client := range clientsOf(s, usages, layer) {
			names = append(names, client.String())
		}
		switch snap := v.Snapshot(layer); {
		case len(names) == 0:
		case layer == itself:
			return api.Errorf(api.Conflict, "volume %q is in use by %s"+advice, v.Name, units.List(names))
		case snap != nil && !snap.Deleted:
			return api.Errorf(api.Conflict, "snapshot %s@%s is in use by %s"+advice, v.Name, snap.Name, units.List(names))
		}
	}
	return nil
}

// readers returns the clients of a volume's snapshots on this node.
func (a *Admin) readers(id ids.Volume) map[ids.Layer][]string {
	readers := map[ids.Layer][]string{}
	if v := a.node.Catalog.State().Volume(id); v != nil {
		for _, snap := range v.Snapshots {
			if names := a.node.Gateway.Readers(catalog.Ref{Volume: id, Layer: snap.Top()}); len(names) > 0 {
				readers[snap.Top()] = names
			}
		}
	}
	return readers
}
