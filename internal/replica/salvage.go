package replica

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Salvage gathers on this disk the newest version of each object of some groups that have
// lost every in-sync copy. It asks every other disk, since a former copy, a rebuild that was
// cut short and a stand-in may each have the newest of some. Nothing is deleted. The groups
// must be salvaging in state, with this disk in InSync.
func (d *Disk) Salvage(ctx context.Context, state *catalog.State, groups []ids.Group) error {
	for _, donor := range slices.Sorted(maps.Keys(state.Disks)) {
		if donor == d.id {
			continue
		}
		if !state.Up(donor) {
			return fmt.Errorf("%s is down, and may hold the newest copy", state.DescribeDisk(donor))
		}
		err := d.compareVersions(ctx, state, donor, groups, func(_ ids.Group, theirs otherCopy) error {
			for _, o := range theirs.objects {
				if err := d.takeIfNewer(ctx, state, donor, o); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// takeIfNewer pulls an object from a disk that has a later version, unless its group has
// changed since state.
func (d *Disk) takeIfNewer(ctx context.Context, state *catalog.State, source ids.Disk, theirs objectVersion) error {
	v, err := d.viewOf(d.state(), theirs.Volume, theirs.Index)
	if err != nil {
		return nil // The volume was deleted, which leaves nothing to take.
	}
	if err := d.locks.lock(ctx, v.key); err != nil {
		return err
	}
	defer d.locks.unlock(v.key)
	if !v.holdsIn(d.state()) || v.group.Epoch > state.Epoch {
		return errStale
	}
	if !theirs.Version.After(d.store.Stat(v.key).Version) {
		return nil
	}
	_, err = d.pull(ctx, v, source, &theirs.Version)
	return err
}
