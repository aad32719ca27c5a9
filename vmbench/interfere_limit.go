package vmbench

import (
	"context"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/load"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// Limit is what each neighbour is held to, as by kelpie volume limit. 0 is no limit.
type Limit struct {
	IOPS, BytesPerSecond int64
	// Percent, in place of BytesPerSecond, is a share of a neighbour's own rate. That
	// is measured first, with all the neighbours busy and the subject idle.
	Percent int
}

func (l Limit) check(backends []string) error {
	switch {
	case l.IOPS < 0 || l.BytesPerSecond < 0 || l.Percent < 0 || l.Percent > 100:
		return invalidf("a limit is a positive rate, or a share of up to 100%%")
	case l.Percent != 0 && l.BytesPerSecond != 0:
		return invalidf("a limit on bandwidth is a rate or a share, not both")
	case l != Limit{} && slices.ContainsFunc(backends, func(name string) bool { return !backend.IsKelpie(name) }):
		return invalidf("only Kelpie's volumes can be limited\nLeave out the limit, or use --backends thin.")
	}
	return nil
}

// limitNeighbours sets the limits, if there are any, and notes them in f.
func (o InterfereOptions) limitNeighbours(ctx context.Context, f *fleet, neighbours []*load.Load) error {
	if o.Limit == (Limit{}) {
		return nil
	}
	found := f.Interference
	found.LimitIOPS, found.LimitBytesPerSecond = o.Limit.IOPS, o.Limit.BytesPerSecond
	if o.Limit.Percent != 0 {
		f.progress.step("the neighbours alone", 0)
		own, err := o.rateAlone(ctx, neighbours)
		if err != nil {
			return err
		}
		found.NeighboursAlone, found.LimitBytesPerSecond = &own, share(own, o.Limit.Percent, len(neighbours))
	}
	for _, vm := range f.Machines[1:] {
		change := api.LimitsChange{Name: vm.Name, IOPS: &found.LimitIOPS, BandwidthBytes: &found.LimitBytesPerSecond}
		if _, err := api.LimitVolume.Call(ctx, api.Client{Dir: o.Dir}, change); err != nil {
			return err
		}
	}
	return nil
}

// share is never 0, which would be no limit.
func share(total result.Rate, percent, among int) int64 {
	return max(1, int64(total.BytesPerSecond)*int64(percent)/100/int64(among))
}
