package vmbench

import (
	"cmp"
	"context"
	"slices"

	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// BootOptions describe fleets of real VMs.
type BootOptions struct {
	Options
	Guests
	// VMs has the size of each fleet.
	VMs []int
}

// Boot clones the image for each fleet, starts all its VMs at once, and then shuts them all down.
func Boot(ctx context.Context, o BootOptions) error {
	r, err := o.newRun(ctx, result.Boot)
	if err != nil {
		return err
	}
	return o.perform(ctx, r, nil)
}

func (o BootOptions) newRun(ctx context.Context, command string) (*run, error) {
	if err := cmp.Or(o.checkFleets(o.VMs), o.Guests.check()); err != nil {
		return nil, err
	}
	return newRun(ctx, command, o.Options)
}

// perform runs the fleets. work, unless nil, uses each one's agents while it is up.
func (o BootOptions) perform(ctx context.Context, r *run, work func(context.Context, *crowd) error) error {
	hosts, err := r.connect(ctx, o.Guests, slices.Max(o.VMs))
	if err != nil {
		return err
	}
	defer hosts.close()
	if err := hosts.checkReach(r.Options); err != nil {
		return err
	}
	r.probes = append(r.probes, hosts.probes()...)
	return r.perform(func() error {
		return r.compare(ctx, o.VMs, func(ctx context.Context, f *fleet) error {
			c := &crowd{fleet: f, Guests: o.Guests}
			defer c.close()
			if err := c.describe(r, hosts, work != nil); err != nil {
				return err
			}
			return c.live(ctx, work)
		})
	})
}
