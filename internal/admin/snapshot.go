package admin

import (
	"context"
	"fmt"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// CreateSnapshots takes snapshots of some volumes at one instant: all, or none.
func (a *Admin) CreateSnapshots(ctx context.Context, q api.NewSnapshots) ([]api.Snapshot, error) {
	var names map[ids.Volume]string
	err := a.withQuorum(ctx, func(ctx context.Context, s *catalog.State) (err error) {
		if names, err = a.snapshotNames(s, q); err != nil {
			return err
		}
		return a.node.Gateway.Snapshot(ctx, names)
	})
	if err != nil {
		return nil, err
	}
	s := a.node.Catalog.State()
	snapshots, describer := []api.Snapshot{}, a.describer(s)
	for _, name := range q.Snapshots {
		v, snap, err := snapshotNamed(s, name)
		if err != nil {
			return nil, err
		}
		snapshots = append(snapshots, describer.snapshot(v, snap))
	}
	return snapshots, nil
}

func (a *Admin) snapshotNames(s *catalog.State, q api.NewSnapshots) (map[ids.Volume]string, error) {
	if len(q.Snapshots) == 0 {
		return nil, api.Errorf(api.Invalid, "no snapshot was named")
	}
	names := map[ids.Volume]string{}
	for _, name := range q.Snapshots {
		v, err := s.VolumeNamed(name.Volume)
		if err != nil {
			return nil, err
		}
		if q.DomainUUID != "" {
			if err := a.node.Gateway.CheckKnownAs(v, q.DomainUUID); err != nil {
				return nil, err
			}
		}
		if _, twice := names[v.ID]; twice {
			return nil, api.Errorf(api.Invalid, "volume %q is named twice\nTake one snapshot of it at a time.", v.Name)
		}
		names[v.ID] = name.Name
	}
	return names, nil
}

func snapshotNamed(s *catalog.State, name api.SnapshotName) (*catalog.Volume, *catalog.Snapshot, error) {
	v, err := s.VolumeNamed(name.Volume)
	if err != nil {
		return nil, nil, err
	}
	snap, err := v.SnapshotNamed(name.Name)
	return v, snap, err
}

// Snapshots lists a volume's snapshots, oldest first.
func (a *Admin) Snapshots(ctx context.Context, q api.VolumeName) ([]api.Snapshot, error) {
	s, _ := a.current(ctx)
	if err := checkRead(s); err != nil {
		return nil, err
	}
	v, err := s.VolumeNamed(q.Name)
	if err != nil {
		return nil, err
	}
	return a.describer(s).snapshots(v), nil
}

// DeleteSnapshot deletes a snapshot that no client has open.
func (a *Admin) DeleteSnapshot(ctx context.Context, name api.SnapshotName) error {
	err := a.change(ctx, func(s *catalog.State) (catalog.Command, error) {
		ref, err := s.Resolve(name.String())
		if err != nil {
			return nil, err
		}
		return catalog.DeleteSnapshot{Snapshot: ref}, a.awaitUnused(ctx, ref.Volume, ref.Layer)
	})
	if err == nil {
		a.node.Log.Info("the operator deleted a snapshot", "snapshot", name.String())
	}
	return err
}

// RollBack returns a volume that is not in use to one of its snapshots.
func (a *Admin) RollBack(ctx context.Context, name api.SnapshotName) error {
	err := a.change(ctx, func(s *catalog.State) (catalog.Command, error) {
		ref, err := s.Resolve(name.String())
		if err != nil {
			return nil, err
		}
		if err := a.awaitAtRest(ctx, ref.Volume); err != nil {
			return nil, err
		}
		return catalog.Rollback{Snapshot: ref}, nil
	})
	if err == nil {
		a.node.Log.Info("the operator rolled a volume back", "snapshot", name.String())
	}
	return err
}

// awaitAtRest refuses a volume that is in use, or that does not get settled.
func (a *Admin) awaitAtRest(ctx context.Context, id ids.Volume) error {
	for {
		if err := a.awaitUnused(ctx, id, itself); err != nil {
			return err
		}
		v := a.node.Catalog.State().Volume(id)
		if v == nil || v.Settled == v.Generation {
			return nil
		}
		if !a.awaitSettled(ctx, id, v.Generation) {
			return &catalog.Refusal{Cause: catalog.Conflict, Message: fmt.Sprintf(
				"the last writes to volume %q have yet to be settled\nSee what they wait for with: kelpie status", v.Name)}
		}
	}
}
