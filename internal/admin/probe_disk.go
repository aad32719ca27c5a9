package admin

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/speed"
	"github.com/kelpie/kelpie/internal/units"
	"github.com/kelpie/kelpie/internal/wire"
)

// A disk's probe is small and short whatever was asked for: it does not give way to
// guests, and another node does not learn that the operator has left.
const (
	diskProbeSize   = 128 << 20
	diskProbeLength = 500 * time.Millisecond
	// probePatience ends the wait for a node that has frozen.
	probePatience = time.Minute
)

// diskProbe asks a node to measure one of its disks.
type diskProbe struct {
	Disk ids.Disk
	trial
}

// checkRoom refuses a scratch volume that could take space which guests need.
func (a *Admin) checkRoom(ctx context.Context, s *catalog.State, size int64, scheme catalog.Scheme) error {
	ctx, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	rooms, failures := askEach(nodesOf(s), func(n ids.Node) (map[ids.Disk]speed.Room, error) {
		return wire.CallJSON[api.None, map[ids.Disk]speed.Room](ctx, a.node.Endpoint, n, opRoom, api.None{})
	})
	for n, err := range failures {
		return fmt.Errorf("cannot learn what space node %s has: %w", s.Nodes[n].Name, err)
	}
	fits, tightest := size, ""
	for _, d := range s.Disks {
		if most := rooms[d.Node][d.ID].Fits(scheme.Width()); most < fits {
			fits, tightest = most, diskName(s, d)
		}
	}
	if fits == size {
		return nil
	}
	advice := "Delete something or add disks. See: kelpie disk list"
	if fits > 0 {
		advice = fmt.Sprintf("Use --size %dM or less.", fits>>20)
	}
	return api.Errorf(api.Conflict, "disk %s is too short of space for a scratch volume of %s\n%s", tightest, units.Size(size), advice)
}

func diskName(s *catalog.State, d catalog.Disk) string { return s.Nodes[d.Node].Name + ":" + d.Path }

func (a *Admin) serveRoom(context.Context, ids.Node, api.None) (map[ids.Disk]speed.Room, error) {
	s, rooms := a.node.Catalog.State(), map[ids.Disk]speed.Room{}
	for _, store := range a.node.Replicas.Stores() {
		if d, listed := s.Disks[store.Label().Disk]; listed {
			space, err := disk.OS{}.Space(d.Path)
			if err != nil {
				return nil, err
			}
			usage := store.Usage()
			rooms[d.ID] = speed.Room{Disk: disk.Space{Size: usage.Size, Free: usage.Size - usage.Used}, FileSystem: space}
		}
	}
	return rooms, nil
}

// probeDisks has all disks work at once, as they do under a volume. Those that
// share a device then show their shares of it.
func (a *Admin) probeDisks(ctx context.Context, s *catalog.State, t trial) ([]api.NamedSpeed, error) {
	ctx, cancel := context.WithTimeout(ctx, probePatience)
	defer cancel()
	speeds := make([]api.NamedSpeed, len(s.Disks))
	var probing errgroup.Group
	for i, d := range slices.Collect(maps.Values(s.Disks)) {
		probing.Go(func() error {
			measured, err := wire.CallJSON[diskProbe, api.Speed](ctx, a.node.Endpoint, d.Node, opProbeDisk, diskProbe{d.ID, t})
			if speeds[i] = (api.NamedSpeed{Name: diskName(s, d), Speed: measured}); err != nil {
				return fmt.Errorf("cannot measure disk %s: %w", speeds[i].Name, err)
			}
			return nil
		})
	}
	err := probing.Wait()
	slices.SortFunc(speeds, byName)
	return speeds, err
}

func byName(a, b api.NamedSpeed) int { return cmp.Compare(a.Name, b.Name) }

func (a *Admin) serveDiskProbe(ctx context.Context, _ ids.Node, q diskProbe) (api.Speed, error) {
	d, listed := a.node.Catalog.State().Disks[q.Disk]
	if !listed || d.Node != a.node.Self {
		return api.Speed{}, fmt.Errorf("the node has no disk %s", q.Disk)
	}
	t := q.within(diskProbeSize, diskProbeLength)
	return speed.OfDisk(ctx, disk.OS{}, d.Path, t.Size, t.Length)
}
