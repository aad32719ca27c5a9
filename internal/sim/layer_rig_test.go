package sim_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// layered is a cluster whose stories are about snapshots and clones.
type layered struct{ *sim.Cluster }

func runLayered(t *testing.T, nodes int, story func(layered), with ...sim.Option) {
	t.Helper()
	sim.Run(t, nodes, func(c *sim.Cluster) { story(layered{c}) }, with...)
}

func snapshotName(export string) api.SnapshotName {
	volume, name, _ := strings.Cut(export, "@")
	return api.SnapshotName{Volume: volume, Name: name}
}

// trySnapshot has a node take snapshots, each named as NAME@SNAP.
func (c layered) trySnapshot(ctx context.Context, on string, exports ...string) error {
	var q api.NewSnapshots
	for _, export := range exports {
		q.Snapshots = append(q.Snapshots, snapshotName(export))
	}
	_, err := c.Node(on).Admin().CreateSnapshots(ctx, q)
	return err
}

// snapshot freezes a volume that has no write in flight, and returns a reader.
func (c layered) snapshot(v *sim.Volume, name string) *sim.Volume {
	c.Helper()
	c.OK(c.trySnapshot(c.Patiently(), "n2", v.Name+"@"+name))
	return c.Open("n1", v.Name+"@"+name, v.Model.Clone())
}

func (c layered) clone(parent *sim.Volume, name string) *sim.Volume {
	c.Helper()
	_, err := c.Admin().Clone(c.Patiently(), api.NewClones{Parent: snapshotName(parent.Name), Name: name})
	c.OK(err)
	return c.Open("n1", name, parent.Model.Clone())
}

// golden makes the volume "golden", full of data, and returns its snapshot "v1".
func (c layered) golden(size int64) *sim.Volume {
	c.Helper()
	v := c.Create("golden", size)
	defer v.Close()
	c.fill(v, 1, 0, size)
	return c.snapshot(v, "v1")
}

func (c layered) fill(v *sim.Volume, seed uint64, off, length int64) {
	c.Helper()
	for done := int64(0); done < length; done += ids.ObjectSize {
		v.Write(off+done, sim.Pattern(seed<<32+uint64(done), min(ids.ObjectSize, length-done)))
	}
}

// remove closes and deletes a volume or a snapshot.
func (c layered) remove(v *sim.Volume) {
	c.Helper()
	v.Close()
	c.OK(c.tryRemove(v.Name))
}

func (c layered) tryRemove(export string) error {
	if name := snapshotName(export); name.Name != "" {
		return c.Admin().DeleteSnapshot(c.Patiently(), name)
	}
	return c.Admin().DeleteVolume(c.Patiently(), api.VolumeName{Name: export})
}

func (c layered) rollBack(v, to *sim.Volume) {
	c.Helper()
	v.Close()
	c.OK(c.Admin().RollBack(c.Patiently(), snapshotName(to.Name)))
	v.Model = to.Model.Clone()
}

func (c layered) tryResize(name string, size int64) error {
	_, err := c.Admin().ResizeVolume(c.Patiently(), api.Resize{Name: name, SizeBytes: size, Shrink: true})
	return err
}

func (c layered) tryFlatten(ctx context.Context, on, name string, progress func(api.Progress)) error {
	_, err := c.Node(on).Admin().Flatten(ctx, api.VolumeName{Name: name}, progress)
	return err
}

func (c layered) flatten(v *sim.Volume) {
	c.Helper()
	c.OK(c.tryFlatten(c.Patiently(), "n2", v.Name, func(api.Progress) {}))
}

func (c layered) info(name string) api.VolumeInfo {
	c.Helper()
	info, err := c.Admin().Volume(c.Patiently(), api.VolumeName{Name: name})
	c.OK(err)
	return info
}

// check reads all of each volume through a gateway, and then from every copy.
func (c layered) check(volumes ...*sim.Volume) {
	c.Helper()
	for _, v := range volumes {
		reader, size := v.Via("n2"), c.State().View(c.Ref(v.Name)).Size
		for off := int64(0); off < size; off += ids.ObjectSize {
			reader.Read(off, min(ids.ObjectSize, size-off))
		}
		reader.Close()
		c.CheckEveryCopy(v)
	}
}

func (c layered) refused(err error, text string) {
	c.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		c.Fatalf("got %v, want an error with %q", err, text)
	}
}

// allocated returns the space that the files on all disks take.
func (c layered) allocated() (bytes int64) {
	for _, n := range c.Nodes() {
		for _, d := range n.Disks {
			bytes += d.Allocated()
		}
	}
	return bytes
}

// deviceReads returns how many bytes have been read from all disks.
func (c layered) deviceReads() (bytes int64) {
	for _, n := range c.Nodes() {
		for _, d := range n.Disks {
			bytes += d.BytesRead()
		}
	}
	return bytes
}

// repeatedly runs step with 1, 2 and so on, until stop is called, which fails the
// test if a step did.
func (c layered) repeatedly(every time.Duration, step func(ctx context.Context, n uint64) error) (stop func()) {
	stopping, done, ctx := make(chan struct{}), make(chan error, 1), c.Patiently()
	go func() {
		for n := uint64(1); ; n++ {
			if err := step(ctx, n); err != nil {
				done <- err
				return
			}
			select {
			case <-stopping:
				done <- nil
				return
			case <-time.After(every):
			}
		}
	}()
	return func() {
		c.Helper()
		close(stopping)
		c.OK(<-done)
	}
}
