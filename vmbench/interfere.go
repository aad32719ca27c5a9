package vmbench

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/vmbench/internal/load"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// warmUpShare of a measurement's time goes before it, uncounted. Queues fill then,
// and a limited volume spends its burst.
const warmUpShare = 4

// InterfereOptions describe one volume, the subject, and its neighbours. Without an
// Image, all are new and empty.
type InterfereOptions struct {
	Options
	// Neighbours has the number of neighbours in each fleet.
	Neighbours         []int
	Subject, Neighbour Workload
	Limit              Limit
	// Size is how much of each disk is filled, and then used.
	Size int64
	// Time is the length of each measurement.
	Time time.Duration
}

// Interfere measures how much a volume's rate falls when its neighbours are busy.
// It drives the disks itself, with no guests.
func Interfere(ctx context.Context, o InterfereOptions) error {
	if err := cmp.Or(checkSizes(o.Neighbours), o.Subject.check(o.Size, o.Time), o.Neighbour.check(o.Size, o.Time), o.Limit.check(o.Backends)); err != nil {
		return err
	}
	r, err := newRun(ctx, result.Interfere, o.Options)
	if err != nil {
		return err
	}
	if o.Image == "" {
		r.storage.Size = o.Size
	}
	if err := r.checkFits(o.Size); err != nil {
		return err
	}
	most := slices.Max(o.Neighbours)
	// The client and the server each hold every request in flight.
	if err := r.checkConnections(most+1, 2*int64(most*o.Neighbour.Depth)*o.Neighbour.BlockSize); err != nil {
		return err
	}
	r.note("Subject", "%s", o.Subject.describe())
	r.note("Each neighbour", "%s", o.Neighbour.describe())
	r.note("Each measurement", "%s, on %s of each disk", units.Duration(o.Time), units.Size(o.Size))
	var sizes []int
	for _, n := range o.Neighbours {
		sizes = append(sizes, n+1)
	}
	return r.perform(func() error {
		return r.compare(ctx, sizes, func(ctx context.Context, f *fleet) error { return o.measure(ctx, r, f) })
	})
}

// measure makes the fleet's first disk the subject.
func (o InterfereOptions) measure(ctx context.Context, r *run, f *fleet) error {
	connections, err := f.disks.Connect(ctx, r.Sockets)
	if err != nil {
		return err
	}
	defer connections.Close()
	f.progress.step("filling the disks", f.VMs)
	loads := make([]*load.Load, f.VMs)
	for i, client := range connections.Clients {
		loads[i], f.Machines[i].Host = &load.Load{Pattern: load.Pattern(o.Neighbour), Disk: client, Size: o.Size}, connections.Via[i]
		began := time.Now()
		if err := load.Fill(ctx, client, o.Size); err != nil {
			return fmt.Errorf("cannot fill %s: %w", f.Machines[i].Name, err)
		}
		f.Machines[i].Fill = f.phase(began, time.Now(), result.Bytes{Written: o.Size})
		f.progress.advance()
	}
	loads[0].Pattern = load.Pattern(o.Subject)
	if _, err := f.endPhase(ctx, "fill"); err != nil {
		return err
	}
	if err := o.compareRates(ctx, f, loads); err != nil {
		return err
	}
	_, err = f.endPhase(ctx, "work")
	return err
}

func (o InterfereOptions) compareRates(ctx context.Context, f *fleet, loads []*load.Load) (err error) {
	found := &result.Interference{Neighbours: len(loads) - 1}
	f.Interference = found
	if err := o.limitNeighbours(ctx, f, loads[1:]); err != nil {
		return err
	}
	f.progress.step("the subject alone", 0)
	if found.Alone, err = o.rateAlone(ctx, loads[:1]); err != nil {
		return err
	}
	f.progress.step("the subject beside its neighbours", 0)
	shared, err := observe(ctx, o.Time, loads)
	if err != nil {
		return err
	}
	// Caches that are still warming, or work left from the fill, would hide pressure.
	f.progress.step("the subject alone again", 0)
	again, err := o.rateAlone(ctx, loads[:1])
	if err != nil {
		return err
	}
	if again.IOPS > found.Alone.IOPS {
		found.Alone = again
	}
	found.Shared, found.NeighboursShared = shared[:1].total(), shared[1:].total()
	found.Pressure = (found.Alone.IOPS - found.Shared.IOPS) / found.Alone.IOPS
	for i, w := range shared {
		f.Machines[i].Work, f.Machines[i].Rate = f.phase(w.from.At, w.to.At, w.to.Minus(w.from.Bytes)), new(w.to.Since(w.from))
	}
	return nil
}

// rateAlone measures a rate that others are judged by, and so must not be 0.
func (o InterfereOptions) rateAlone(ctx context.Context, loads []*load.Load) (result.Rate, error) {
	seen, err := observe(ctx, o.Time, loads)
	if err == nil && seen.total().IOPS == 0 {
		err = fmt.Errorf("no request was answered in %s\nRaise --time.", units.Duration(o.Time))
	}
	return seen.total(), err
}

// windows has what each load had done as a measurement began, and as it ended.
type windows []struct{ from, to load.Count }

func (all windows) total() result.Rate {
	var rates []result.Rate
	for _, w := range all {
		rates = append(rates, w.to.Since(w.from))
	}
	return result.Total(rates)
}

// observe runs loads together, and counts them for a time.
func observe(ctx context.Context, duration time.Duration, loads []*load.Load) (windows, error) {
	stop, seen := make(chan struct{}), make(windows, len(loads))
	group, ctx := errgroup.WithContext(ctx)
	for _, l := range loads {
		group.Go(func() error { return l.Run(ctx, stop) })
	}
	poll.Sleep(ctx, duration/warmUpShare)
	for i, l := range loads {
		seen[i].from = l.Count()
	}
	poll.Sleep(ctx, duration)
	for i, l := range loads {
		seen[i].to = l.Count()
	}
	close(stop)
	if err := group.Wait(); err != nil {
		return nil, fmt.Errorf("a request failed: %w", err)
	}
	return seen, nil
}
