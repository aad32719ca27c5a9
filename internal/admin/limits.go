package admin

import (
	"context"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
)

// LimitVolume changes a volume's limits, and returns them all.
func (a *Admin) LimitVolume(ctx context.Context, q api.LimitsChange) (api.Limits, error) {
	err := a.changeVolume(ctx, q.Name, func(_ *catalog.State, v *catalog.Volume) (catalog.Command, error) {
		return catalog.LimitVolume{Volume: v.ID, IOPS: q.IOPS, Bandwidth: q.BandwidthBytes}, nil
	})
	if err != nil {
		return api.Limits{}, err
	}
	v, err := a.node.Catalog.State().VolumeNamed(q.Name)
	if err != nil {
		return api.Limits{}, err
	}
	return limitsOf(v), nil
}

func limitsOf(v *catalog.Volume) api.Limits {
	return api.Limits{IOPS: v.Limits.IOPS, BandwidthBytes: v.Limits.Bandwidth}
}
