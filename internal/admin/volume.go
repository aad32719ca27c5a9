package admin

import (
	"context"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/internal/units"
)

// settlePatience is how long a command waits for a volume's copies to agree.
const settlePatience = 15 * time.Second

// CreateVolume makes an empty volume.
func (a *Admin) CreateVolume(ctx context.Context, q api.NewVolume) (api.Volume, error) {
	scheme, err := spelling.Parse(q.Scheme)
	if err != nil {
		return api.Volume{}, err
	}
	err = a.change(ctx, func(s *catalog.State) (catalog.Command, error) {
		return s.NewVolume(q.Name, wholeSectors(q.SizeBytes), scheme, time.Now())
	})
	if err != nil {
		return api.Volume{}, err
	}
	s := a.node.Catalog.State()
	v, err := s.VolumeNamed(q.Name)
	if err != nil {
		return api.Volume{}, err
	}
	return a.describer(s).volume(v), nil
}

// wholeSectors rounds a size up. One that is out of range stays so.
func wholeSectors(size int64) int64 {
	if size <= 0 || size > catalog.MaxVolumeSize {
		return size
	}
	return (size + catalog.SectorSize - 1) / catalog.SectorSize * catalog.SectorSize
}

// RenameVolume changes a volume's name.
func (a *Admin) RenameVolume(ctx context.Context, q api.Rename) (api.Volume, error) {
	err := a.changeVolume(ctx, q.Name, func(_ *catalog.State, v *catalog.Volume) (catalog.Command, error) {
		return catalog.RenameVolume{Volume: v.ID, Name: q.NewName}, nil
	})
	if err != nil {
		return api.Volume{}, err
	}
	return a.measure(ctx, q.NewName)
}

// ResizeVolume grows a volume, or shrinks one that is not in use.
func (a *Admin) ResizeVolume(ctx context.Context, q api.Resize) (api.Volume, error) {
	var shrink *catalog.Volume
	size := wholeSectors(q.SizeBytes)
	if err := catalog.CheckSize(size); err != nil {
		return api.Volume{}, err
	}
	err := a.withQuorum(ctx, func(ctx context.Context, s *catalog.State) error {
		v, err := s.VolumeNamed(q.Name)
		switch {
		case err != nil:
			return err
		case q.Relative:
			return a.node.Consensus.Propose(ctx, catalog.ResizeVolume{Volume: v.ID, Size: v.Size + size})
		case size >= v.Size:
			return a.node.Consensus.Propose(ctx, catalog.ResizeVolume{Volume: v.ID, Size: size})
		case !q.Shrink:
			return api.Errorf(api.Unconfirmed, "shrinking volume %q from %s to %s destroys the data past its new end",
				v.Name, units.Size(v.Size), units.Size(size))
		}
		shrink = v
		return a.awaitUnused(ctx, v.ID, itself)
	})
	// Trimming the tail takes as long as there is data in it.
	if err == nil && shrink != nil {
		err = a.node.Gateway.Shrink(ctx, shrink.ID, size)
	}
	if err != nil {
		return api.Volume{}, err
	}
	return a.measure(ctx, q.Name)
}

// DeleteVolume deletes a volume and its snapshots, if none of them is in use.
func (a *Admin) DeleteVolume(ctx context.Context, q api.VolumeName) error {
	err := a.changeVolume(ctx, q.Name, func(_ *catalog.State, v *catalog.Volume) (catalog.Command, error) {
		layers := []ids.Layer{itself}
		for _, snap := range v.Snapshots {
			layers = append(layers, snap.Top())
		}
		return catalog.DeleteVolume{Volume: v.ID}, a.awaitUnused(ctx, v.ID, layers...)
	})
	if err == nil {
		a.node.Log.Info("the operator deleted a volume", "volume", q.Name)
	}
	return err
}

// ReleaseVolume fences a volume's writer, and waits a while for its last writes
// to be settled.
func (a *Admin) ReleaseVolume(ctx context.Context, q api.VolumeName) (api.Release, error) {
	var outcome api.Release
	var release catalog.Release
	err := a.changeVolume(ctx, q.Name, func(s *catalog.State, v *catalog.Volume) (catalog.Command, error) {
		outcome.Fenced = writerOf(s, v)
		release = catalog.Release{Volume: v.ID, Generation: v.Generation, Ending: catalog.Revoked}
		return release, nil
	})
	if err != nil {
		return api.Release{}, err
	}
	a.node.Log.Info("the operator released a volume", "volume", q.Name, "writer", outcome.Fenced)
	outcome.Settled = a.awaitSettled(ctx, release.Volume, release.Generation+1)
	return outcome, nil
}

func (a *Admin) changeVolume(ctx context.Context, name string, build func(*catalog.State, *catalog.Volume) (catalog.Command, error)) error {
	return a.change(ctx, func(s *catalog.State) (catalog.Command, error) {
		v, err := s.VolumeNamed(name)
		if err != nil {
			return nil, err
		}
		return build(s, v)
	})
}

func (a *Admin) awaitSettled(ctx context.Context, id ids.Volume, generation ids.Generation) bool {
	ctx, cancel := context.WithTimeout(ctx, settlePatience)
	defer cancel()
	for s := a.node.Catalog.State(); ; {
		// A new writer settles the volume itself, and records that when it closes.
		v := s.Volume(id)
		if v == nil || v.Settled >= generation || v.Writer != nil {
			return true
		}
		var err error
		if s, err = a.node.Catalog.Await(ctx, s.Epoch+1); err != nil {
			return false
		}
	}
}
