package admin

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/speed"
	"github.com/kelpie/kelpie/internal/spelling"
	"github.com/kelpie/kelpie/internal/units"
)

const maxBenchLength = time.Minute

// trial is how much to write, and how long each other workload lasts.
type trial struct {
	Size   int64
	Length time.Duration
}

// within returns no more of t than these.
func (t trial) within(size int64, length time.Duration) trial {
	return trial{max(speed.Chunk, min(t.Size, size)), min(t.Length, length)}
}

// Bench measures the disks, some links and a scratch volume, and names each step
// as it begins.
func (a *Admin) Bench(ctx context.Context, q api.BenchRequest, begin func(string)) (r api.BenchResult, err error) {
	scheme, err := spelling.Parse(q.Scheme)
	if err = cmp.Or(err, checkBench(q)); err != nil {
		return r, err
	}
	t := trial{q.SizeBytes / speed.Chunk * speed.Chunk, time.Duration(q.Seconds * float64(time.Second))}
	status, s := a.Status(ctx), a.node.Catalog.State()
	if status.Health != api.OK {
		return r, api.Errorf(api.Conflict, "the cluster is %s, and a benchmark would only add to its load\nSee what is wrong with: kelpie status", status.Health)
	}
	if zones := s.Zones(); zones < scheme.Width() {
		return r, api.Errorf(api.Conflict, "a scratch volume with %v needs %d zones and the cluster has %d\nAdd nodes, or use --copies %d.",
			scheme, scheme.Width(), zones, min(max(zones, 1), catalog.MaxCopies))
	}
	if err := a.checkRoom(ctx, s, t.Size, scheme); err != nil {
		return r, err
	}
	r = api.BenchResult{Node: s.Nodes[a.node.Self].Name, Policy: scheme.String(), SizeBytes: t.Size}
	begin("disks")
	if r.Disks, err = a.probeDisks(ctx, s, t); err != nil {
		return r, err
	}
	if r.Links, err = a.probeLinks(ctx, s, t, begin); err != nil {
		return r, err
	}
	begin("scratch volume")
	if r.Volume, err = a.probeVolume(ctx, scheme, t); err != nil {
		err = fmt.Errorf("cannot measure a scratch volume: %w", err)
	}
	return r, err
}

func checkBench(q api.BenchRequest) error {
	switch {
	case q.SizeBytes < speed.Chunk:
		return api.Errorf(api.Invalid, "a scratch volume needs at least %s, not %s\nGive its size a unit, as in --size 256M.",
			units.Size(speed.Chunk), units.Size(q.SizeBytes))
	case q.Seconds <= 0 || q.Seconds > maxBenchLength.Seconds():
		return api.Errorf(api.Invalid, "a workload must last more than no time, and at most %s\nUse, say, --duration 5s.", units.Duration(maxBenchLength))
	}
	return nil
}

// probeVolume works on an import that it never commits. No client can name that,
// and the leader removes it if this node dies.
func (a *Admin) probeVolume(ctx context.Context, scheme catalog.Scheme, t trial) (api.Speed, error) {
	name := "bench-" + rand.Text()[:8]
	load, err := a.node.Gateway.BeginImport(ctx, name, scheme)
	if err != nil {
		return api.Speed{}, err
	}
	defer load.Abort()
	var scratch catalog.Ref
	for v := range a.node.Catalog.State().Loading() {
		if v.Name == name {
			scratch.Volume = v.ID
		}
	}
	read := func(ctx context.Context, p []byte, off int64) error { return a.node.Gateway.Read(ctx, scratch, p, off) }
	return speed.Target{Size: t.Size, Read: read, Write: load.Write}.Measure(ctx, t.Length)
}
