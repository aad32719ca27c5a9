package vmbench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/result"
	"github.com/kelpie/kelpie/vmbench/internal/trace"
)

// ReplayOptions describe fleets that have disks and no processors. The Guests are
// for the one VM that is recorded, on the first of their URIs.
type ReplayOptions struct {
	BootOptions
	// Trace, if set, is the trace.json of an earlier run. No VM is needed then.
	Trace string
}

// Replay records the requests of one real boot, and plays them on all the disks of
// each fleet at once. It also writes what it recorded, as trace.json.
func Replay(ctx context.Context, o ReplayOptions) error {
	r, err := o.newRun(ctx, result.Replay)
	if err != nil {
		return err
	}
	most := slices.Max(o.VMs)
	if err := r.checkConnections(most, 0); err != nil {
		return err
	}
	return r.perform(func() error {
		boot, err := o.findTrace(ctx, r)
		if err != nil {
			return err
		}
		if err := r.checkConnections(most, int64(most)*boot.MostInFlight()); err != nil {
			return err
		}
		r.note("One boot", "%s, which read %s and write %s", units.Count(len(boot), "request"), units.Size(boot.Bytes().Read), units.Size(boot.Bytes().Written))
		player := trace.NewPlayer(boot)
		return r.compare(ctx, o.VMs, func(ctx context.Context, f *fleet) error { return o.play(ctx, f, player, r.Sockets) })
	})
}

func (o ReplayOptions) findTrace(ctx context.Context, r *run) (trace.Trace, error) {
	if o.Trace != "" {
		boot, err := trace.Load(o.Trace, r.storage.Size)
		if err != nil {
			return nil, fmt.Errorf("cannot play %s: %w\nLeave out --trace to record a boot of this image.", o.Trace, err)
		}
		return boot, nil
	}
	boot, err := r.record(ctx, o.Guests)
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	return boot, r.writeFile("trace.json", boot.Save)
}

func (o ReplayOptions) play(ctx context.Context, f *fleet, player *trace.Player, sockets []string) error {
	f.progress.step("opening the disks", 0)
	connections, err := f.disks.Connect(ctx, sockets)
	if err != nil {
		return err
	}
	defer connections.Close()
	// All count from one moment: waiting for a processor is a part of the storm.
	began := time.Now()
	f.together("replaying", func(i int, machine *result.VM) error {
		ctx, cancel := inTime(ctx, o.Timeout, "the boot had not ended")
		defer cancel()
		bytes, err := player.Play(ctx, connections.Clients[i])
		machine.Host, machine.Boot = connections.Via[i], f.phase(began, time.Now(), bytes)
		machine.Boot.Failed = err != nil
		return err
	})
	return f.endBoot(ctx)
}
