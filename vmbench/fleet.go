package vmbench

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/vmbench/internal/backend"
	"github.com/kelpie/kelpie/vmbench/internal/result"
	"github.com/kelpie/kelpie/vmbench/internal/usage"
)

// A fleet waits this long for the cluster to finish what the last one left it.
const (
	restPatience = 15 * time.Second
	restRecheck  = 200 * time.Millisecond
)

// fleet is a result in the making, and the disks that it is measured on.
type fleet struct {
	*result.Fleet
	disks    *backend.Set
	began    time.Time
	progress *progress
	cluster  *usage.Cluster
	counted  usage.Totals // At the end of the last phase.
}

// runFleet makes a fleet's disks, has measure use them, and removes them.
func (r *run) runFleet(ctx context.Context, b *backend.Backend, figures *result.Fleet, measure func(context.Context, *fleet) error) (err error) {
	r.awaitRest(ctx)
	f := &fleet{Fleet: figures, disks: b.NewSet(r.newName(), figures.VMs), progress: &r.progress, cluster: usage.NewCluster(r.storage.Client)}
	if f.counted, err = f.cluster.Read(ctx); err != nil {
		return err
	}
	defer func() {
		r.progress.step("removing the disks", 0)
		err = errors.Join(err, f.disks.Remove())
	}()
	f.began, f.Cluster = time.Now(), map[string]result.Bytes{}
	stop := usage.Record(ctx, f.began, append(slices.Clip(r.probes), f.cluster.Probe())...)
	if err = f.clone(ctx); err == nil {
		err = measure(ctx, f)
	}
	f.Resources = stop()
	if ctx.Err() != nil {
		return context.Cause(ctx) // Whatever else went wrong came of this.
	}
	if err != nil {
		return err
	}
	f.SumUp()
	r.result.Fleets = append(r.result.Fleets, f.Fleet)
	r.progress.clear()
	fmt.Fprintln(r.Log, summary(r.result.Command, f.Fleet))
	return nil
}

// awaitRest does not wait for a cluster that is degraded, which may be what is measured.
func (r *run) awaitRest(ctx context.Context) {
	for giveUp := time.Now().Add(restPatience); time.Now().Before(giveUp); time.Sleep(restRecheck) {
		status, err := api.GetStatus.Call(ctx, r.storage.Client, api.None{})
		if err != nil || status.Health != api.OK || status.AtRest() {
			return
		}
	}
}

func (f *fleet) clone(ctx context.Context) error {
	f.progress.step("cloning", f.VMs)
	if err := f.disks.Make(ctx, f.progress.advance); err != nil {
		return err
	}
	f.CloneSeconds = time.Since(f.began).Seconds()
	for _, d := range f.disks.Disks {
		copied := result.Bytes{Read: d.CopiedBytes, Written: d.CopiedBytes}
		f.Machines = append(f.Machines, &result.VM{Name: d.Name, Clone: f.phase(d.Began, d.Made, copied)})
	}
	_, err := f.endPhase(ctx, "clone")
	return err
}

func (f *fleet) phase(began, ended time.Time, bytes result.Bytes) *result.Phase {
	return &result.Phase{Start: began.Sub(f.began).Seconds(), Seconds: ended.Sub(began).Seconds(), Bytes: bytes}
}

// endPhase gives a phase what the cluster has done since the last one, and returns
// what each gateway fetched in it.
func (f *fleet) endPhase(ctx context.Context, name string) (gateways []result.Gateway, err error) {
	now, err := f.cluster.Read(ctx)
	if err != nil {
		return nil, err
	}
	disks := now.Disks.Minus(f.counted.Disks)
	f.Cluster[name] = disks
	if name != "clone" {
		f.ClusterReadBytes += disks.Read
		f.ClusterWrittenBytes += disks.Written
	}
	for _, node := range slices.Sorted(maps.Keys(now.Fetched)) {
		gateways = append(gateways, result.Gateway{Node: node, FetchedBytes: now.Fetched[node] - f.counted.Fetched[node]})
	}
	f.counted = now
	return gateways, nil
}

// endBoot is endPhase for the phase that the gateways' figures are of.
func (f *fleet) endBoot(ctx context.Context) error {
	gateways, err := f.endPhase(ctx, "boot")
	if f.Backend == backend.Thin {
		f.Gateways = gateways
	}
	return err
}

// together has every VM that has not failed take a step, all at once.
func (f *fleet) together(doing string, step func(i int, vm *result.VM) error) {
	f.progress.step(doing, f.VMs)
	var all sync.WaitGroup
	for i, vm := range f.Machines {
		all.Go(func() {
			defer f.progress.advance()
			if vm.Error != "" {
				return
			}
			if err := step(i, vm); err != nil {
				vm.Error = err.Error()
			}
		})
	}
	all.Wait()
}
