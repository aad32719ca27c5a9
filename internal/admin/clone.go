package admin

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/spelling"
)

// Clone makes volumes that start as a snapshot: all of them, or none.
func (a *Admin) Clone(ctx context.Context, q api.NewClones) ([]api.Volume, error) {
	names, err := cloneNames(q)
	if err != nil {
		return nil, err
	}
	err = a.change(ctx, func(s *catalog.State) (catalog.Command, error) {
		origin, err := s.Resolve(q.Parent.String())
		if err != nil {
			return nil, err
		}
		scheme := s.Policies[s.Volume(origin.Volume).Policy].Scheme
		if spelling.Given(q.Scheme) {
			if scheme, err = spelling.Parse(q.Scheme); err != nil {
				return nil, err
			}
		}
		return s.NewClones(origin, names, scheme, time.Now())
	})
	if err != nil {
		return nil, err
	}
	s := a.node.Catalog.State()
	clones, describer := []api.Volume{}, a.describer(s)
	for _, name := range names {
		v, err := s.VolumeNamed(name)
		if err != nil {
			return nil, err
		}
		clones = append(clones, describer.volume(v))
	}
	return clones, nil
}

func cloneNames(q api.NewClones) (names []string, err error) {
	if q.Count < 0 || q.Count > api.MaxFleet {
		return nil, api.Errorf(api.Invalid, "a fleet can have 1 to %d clones, not %d", api.MaxFleet, q.Count)
	}
	if q.Count == 0 {
		return []string{q.Name}, nil
	}
	for i := range q.Count {
		names = append(names, fmt.Sprintf("%s-%d", q.Name, i+1))
	}
	return names, nil
}

// Flatten copies a parent's data into a clone, which may be in use, and parts the two.
func (a *Admin) Flatten(ctx context.Context, q api.VolumeName, send func(api.Progress)) (outcome api.Flattened, err error) {
	var v *catalog.Volume
	err = a.withQuorum(ctx, func(_ context.Context, s *catalog.State) (err error) {
		if v, err = s.VolumeNamed(q.Name); err == nil {
			outcome.FormerParent = a.describer(s).Parent(&v.View)
		}
		return err
	})
	if err == nil && outcome.FormerParent != nil {
		err = a.node.Gateway.Flatten(ctx, v.ID, func(done, total int) { send(api.Progress{Done: done, Total: total}) })
	}
	if err != nil {
		return outcome, err
	}
	outcome.Snapshots = []string{}
	for _, snap := range cmp.Or(a.node.Catalog.State().Volume(v.ID), v).Snapshots {
		if !snap.Deleted && snap.Origin != (catalog.Ref{}) {
			outcome.Snapshots = append(outcome.Snapshots, q.Name+"@"+snap.Name)
		}
	}
	return outcome, nil
}
