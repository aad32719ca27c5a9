package vmbench

import (
	"context"
	"sync"
	"time"

	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/guest"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// countPace spaces the readings of a fleet's counters while it shuts down, whatever
// its size, so that they do not slow what they measure.
const countPace = 25 * time.Millisecond

// crowd is a fleet of real VMs.
type crowd struct {
	*fleet
	Guests
	vms []*guest.VM // In the order of Machines.
}

func (c *crowd) describe(r *run, all hosts, agent bool) error {
	for i, machine := range c.Machines {
		host := all[i%len(all)]
		disk, err := c.disks.Element(i, r.Sockets[i%len(r.Sockets)], host.Version)
		if err != nil {
			return err
		}
		spec := c.spec(machine.Name, r.storage.Work, disk)
		machine.Host, spec.Agent = host.URI, agent
		c.vms = append(c.vms, host.NewVM(spec))
	}
	return nil
}

func (c *crowd) live(ctx context.Context, work func(context.Context, *crowd) error) error {
	c.together("booting", func(i int, machine *result.VM) (err error) {
		ctx, cancel := inTime(ctx, c.Timeout, c.unready())
		defer cancel()
		machine.Boot, err = c.timed(i, func(vm *guest.VM) (time.Time, error) { return vm.Boot(ctx) })
		return err
	})
	if err := c.endBoot(ctx); err != nil {
		return err
	}
	if work != nil {
		if err := work(ctx, c); err != nil {
			return err
		}
	}
	return c.shutDown(ctx)
}

func (c *crowd) shutDown(ctx context.Context) error {
	c.together("shutting down", func(i int, machine *result.VM) (err error) {
		ctx, cancel := inTime(ctx, c.Timeout, "it had not shut down")
		defer cancel()
		machine.Shutdown, err = c.timed(i, func(vm *guest.VM) (time.Time, error) { return vm.ShutDown(ctx, time.Duration(c.VMs)*countPace) })
		return err
	})
	if _, err := c.endPhase(ctx, "shutdown"); err != nil || !backend.IsKelpie(c.Backend) {
		return err
	}
	// The gateways saw the last requests, which came after libvirt was last asked.
	for i, machine := range c.Machines {
		if machine.Shutdown != nil {
			missed := c.counted.Volumes[machine.Name].Minus(c.vms[i].Bytes())
			machine.Shutdown.Bytes = machine.Shutdown.Plus(result.Bytes{Read: max(0, missed.Read), Written: max(0, missed.Written)})
		}
	}
	return nil
}

// timed makes a phase of a step that says when it ended.
func (c *crowd) timed(i int, step func(*guest.VM) (time.Time, error)) (*result.Phase, error) {
	vm := c.vms[i]
	before, began := vm.Bytes(), time.Now()
	ended, err := step(vm)
	if err != nil {
		ended = time.Now()
	}
	p := c.phase(began, ended, vm.Bytes().Minus(before))
	p.Failed = err != nil
	return p, err
}

// close ends the domains that are left, and keeps the consoles of those that failed.
func (c *crowd) close() {
	var all sync.WaitGroup
	for i, vm := range c.vms {
		all.Go(func() {
			if vm.Close(); c.Machines[i].Error != "" {
				c.Machines[i].Console = vm.Console()
			}
		})
	}
	all.Wait()
}
