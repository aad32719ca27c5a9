package admin_test

import (
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
)

// processorTime returns what work costs this process, however busy the machine is.
func (c cluster) processorTime(work func()) time.Duration {
	var before, after unix.Rusage
	runtime.GC()
	c.ok(unix.Getrusage(unix.RUSAGE_SELF, &before))
	work()
	c.ok(unix.Getrusage(unix.RUSAGE_SELF, &after))
	return time.Duration(after.Utime.Nano() + after.Stime.Nano() - before.Utime.Nano() - before.Stime.Nano())
}

func (c cluster) snapshot(volume, name string) api.SnapshotName {
	snapshot := api.SnapshotName{Volume: volume, Name: name}
	_, err := c.on("n1").CreateSnapshots(c.Context(), api.NewSnapshots{Snapshots: []api.SnapshotName{snapshot}})
	c.ok(err)
	return snapshot
}

func TestF39CommandsOnAnEmptyVolumeDoNotVisitItsObjects(t *testing.T) {
	simulate(t, 1, func(c cluster) {
		admin, ctx := c.on("n1"), c.Context()
		c.create("db", catalog.MaxVolumeSize, 1)
		_, err := admin.Clone(ctx, api.NewClones{Parent: c.snapshot("db", "a"), Name: "clone"})
		c.ok(err)

		// The yardstick is one look at the group of every object, worked out from a sample.
		const sample = 16
		state := c.nodes["n1"].Parts().Catalog.State()
		v, err := state.VolumeNamed("db")
		c.ok(err)
		walk := sample * c.processorTime(func() {
			for i := range v.Objects() / sample {
				runtime.KeepAlive(state.Group(v.Group(i)))
			}
		})
		for name, command := range map[string]func() error{
			"diff": func() error {
				_, err := admin.Diff(ctx, api.Comparison{Volume: "db", Old: "a"}, func([]api.Change) {})
				return err
			},
			"flatten": func() error {
				_, err := admin.Flatten(ctx, api.VolumeName{Name: "clone"}, func(api.Progress) {})
				return err
			},
			"shrink": func() error {
				_, err := admin.ResizeVolume(ctx, api.Resize{Name: "db", SizeBytes: catalog.MaxVolumeSize / 64, Shrink: true})
				c.ok(err)
				_, err = admin.ResizeVolume(ctx, api.Resize{Name: "db", SizeBytes: catalog.MaxVolumeSize})
				return err
			},
		} {
			cost := c.processorTime(func() { c.ok(command()) })
			t.Logf("%s costs %v, and a walk over the objects %v", name, cost, walk)
			if cost > walk/2 {
				t.Errorf("%s costs too much", name)
			}
		}
	})
}

func TestF39ListingAllocatesLittleForEachVolume(t *testing.T) {
	const clones, bytesEach = api.MaxFleet, 1000
	simulate(t, 1, func(c cluster) {
		c.create("db", MiB, 1)
		_, err := c.on("n1").Clone(c.Context(), api.NewClones{Parent: c.snapshot("db", "a"), Name: "vm", Count: clones})
		c.ok(err)

		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		volumes, err := c.on("n1").Volumes(c.Context())
		runtime.ReadMemStats(&after)
		c.ok(err)
		each := (after.TotalAlloc - before.TotalAlloc) / clones
		if len(volumes) != clones+1 || each > bytesEach {
			t.Errorf("listing %d volumes allocates %d bytes for each", len(volumes), each)
		}
	})
}
