package vmbench

import (
	"context"
	"time"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/guest"
	"github.com/kelpie/kelpie/vmbench/internal/load"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// IOOptions describe fleets whose image has fio and QEMU's guest agent.
type IOOptions struct {
	BootOptions
	Workload Workload
	// Size is that of the file that each guest fills, and then uses.
	Size int64
	// Time is how long fio runs.
	Time time.Duration
}

// IO boots each fleet, and runs fio in all its guests at once.
func IO(ctx context.Context, o IOOptions) error {
	if err := o.Workload.check(o.Size, o.Time); err != nil {
		return err
	}
	r, err := o.newRun(ctx, result.IO)
	if err != nil {
		return err
	}
	if err := r.checkFits(o.Size); err != nil {
		return err
	}
	r.note("fio", "%s; %s on a file of %s", o.Workload.describe(), units.Duration(o.Time), units.Size(o.Size))
	return o.perform(ctx, r, o.measure)
}

func (o IOOptions) measure(ctx context.Context, c *crowd) error {
	c.together("filling a file", func(i int, machine *result.VM) (err error) {
		ctx, cancel := inTime(ctx, o.Timeout, "it had not filled its file")
		defer cancel()
		machine.Fill, err = c.timed(i, func(vm *guest.VM) (time.Time, error) {
			err := vm.Fill(ctx, o.Size)
			return time.Now(), err
		})
		return err
	})
	if _, err := c.endPhase(ctx, "fill"); err != nil {
		return err
	}
	c.together("running fio", func(i int, machine *result.VM) (err error) {
		ctx, cancel := inTime(ctx, o.Time+o.Timeout, "fio had not ended")
		defer cancel()
		machine.Work, err = c.timed(i, func(vm *guest.VM) (time.Time, error) {
			rate, err := vm.Load(ctx, load.Pattern(o.Workload), o.Size, o.Time)
			if err == nil {
				machine.Rate = &rate
			}
			return time.Now(), err
		})
		return err
	})
	_, err := c.endPhase(ctx, "work")
	return err
}
