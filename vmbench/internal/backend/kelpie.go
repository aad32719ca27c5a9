package backend

import (
	"context"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/api"
)

// baseSnapshot names the snapshot of a copy of the image.
const baseSnapshot = "base"

// emptyCopies is the policy of a disk that has no image to take one from.
const emptyCopies = 3

// volumes is Kelpie.
type volumes struct {
	Config
	base    string
	flatten bool
}

func (v *volumes) prepare(ctx context.Context) error {
	if !v.Cold {
		return nil
	}
	if _, err := v.clone(ctx, *v.Image, v.base, true); err != nil {
		return err
	}
	v.Image = &api.SnapshotName{Volume: v.base, Name: baseSnapshot}
	_, err := api.CreateSnapshots.Call(context.WithoutCancel(ctx), v.Client, api.NewSnapshots{Snapshots: []api.SnapshotName{*v.Image}})
	return err
}

func (v *volumes) discard(ctx context.Context) error {
	if !v.Cold {
		return nil
	}
	return v.remove(ctx, v.base)
}

func (v *volumes) create(ctx context.Context, disk string) (int64, error) {
	if v.Image == nil {
		return 0, bringAbout(ctx, v.Client, api.CreateVolume, api.NewVolume{Name: disk, SizeBytes: v.Size, Scheme: api.Scheme{Copies: emptyCopies}})
	}
	return v.clone(ctx, *v.Image, disk, v.flatten)
}

func (v *volumes) clone(ctx context.Context, parent api.SnapshotName, name string, flatten bool) (copied int64, err error) {
	if err := bringAbout(ctx, v.Client, api.CloneVolume, api.NewClones{Parent: parent, Name: name}); err != nil || !flatten {
		return 0, err
	}
	if _, err := api.FlattenVolume.Call(ctx, v.Client, api.VolumeName{Name: name}, func(api.Progress) error { return nil }); err != nil {
		return 0, err
	}
	info, err := api.GetVolume.Call(ctx, v.Client, api.VolumeName{Name: name})
	return info.UsedBytes, err
}

// bringAbout makes a volume. It waits for the answer even if ctx ends: otherwise
// the volume could appear after the attempt to remove it.
func bringAbout[Q, R any](ctx context.Context, c api.Client, route api.Route[Q, R], q Q) error {
	_, err := route.Call(context.WithoutCancel(ctx), c, q)
	for _, certain := range []api.Cause{api.Invalid, api.NotFound, api.Conflict, api.NotMember, api.NoNode} {
		if api.Is(err, certain) {
			return refused{err}
		}
	}
	return err
}

func (v *volumes) remove(ctx context.Context, disk string) error {
	_, err := api.DeleteVolume.Call(ctx, v.Client, api.VolumeName{Name: disk})
	if api.Is(err, api.NotFound) {
		return nil
	}
	return err
}

func (*volumes) attach(string, *libvirtxml.DomainDisk) {}

func (*volumes) blockdev(string) map[string]any { return nil }
