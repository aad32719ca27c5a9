package recovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
)

// ScrubResult is what a scrub found.
type ScrubResult = replica.Findings

// Scrub checks everything on this node's disks now.
func (s *Service) Scrub(ctx context.Context) (total ScrubResult, err error) {
	var mu sync.Mutex
	var scrubs sync.WaitGroup
	var all []ids.Group
	for id := range s.node.Catalog.State().Groups() {
		all = append(all, id)
	}
	for _, d := range s.node.Replicas.Disks() {
		if _, listed := s.node.Catalog.State().Disks[d.ID()]; !listed {
			continue // A disk that was removed stays open until the node restarts.
		}
		scrubs.Go(func() {
			found, diskErr := s.scrub(ctx, d, all, func(step func() (int64, error)) (int64, error) { return step() })
			mu.Lock()
			defer mu.Unlock()
			if total.Add(found); diskErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", s.node.Catalog.State().DescribeDisk(d.ID()), diskErr))
			}
		})
	}
	scrubs.Wait()
	return total, err
}

// scrub verifies a disk's objects in some groups, each as a step of pace, and then
// compares them with the other copies. It goes on past an object that it cannot
// mend, and returns the first error.
func (s *Service) scrub(ctx context.Context, d *replica.Disk, groups []ids.Group,
	pace func(func() (int64, error)) (int64, error),
) (total ScrubResult, first error) {
	select {
	case <-d.Ready():
	case <-ctx.Done():
	}
	for _, id := range groups {
		for _, e := range d.Store().List(id) {
			if ctx.Err() != nil {
				return total, context.Cause(ctx)
			}
			_, err := pace(func() (int64, error) {
				found, err := d.Scrub(ctx, e.Key)
				total.Add(found)
				s.scrubbed.checked.Add(max(found.Checked, 0))
				s.scrubbed.repaired.Add(int64(found.Repaired))
				return found.Checked, err
			})
			if first == nil {
				first = err
			}
		}
	}
	changed, err := s.compareCopies(ctx, d, groups)
	total.Repaired += changed
	s.scrubbed.repaired.Add(int64(changed))
	if err = errors.Join(first, err, d.Store().Err()); err != nil && ctx.Err() == nil {
		s.scrubbed.unfinished.Add(1)
	}
	return total, err
}

// compareCopies reconciles the objects that differ between copies, in the groups
// that the disk leads.
func (s *Service) compareCopies(ctx context.Context, d *replica.Disk, groups []ids.Group) (changed int, err error) {
	state := s.node.Catalog.State()
	shared := map[ids.Disk][]ids.Group{}
	for _, id := range groups {
		if g := state.Group(id); g != nil && g.InSync[0] == d.ID() && !slices.ContainsFunc(g.InSync, func(d ids.Disk) bool { return !state.Up(d) }) {
			for _, other := range g.InSync[1:] {
				shared[other] = append(shared[other], id)
			}
		}
	}
	for other, groups := range shared {
		for len(groups) > 0 {
			some := groups[:min(len(groups), groupsAtOnce)]
			differences, err := d.Compare(ctx, state, other, some)
			if replica.Overtaken(err) {
				break // The other disk is down, and is compared when it returns.
			} else if err != nil {
				return changed, err
			}
			for _, diff := range differences {
				for _, key := range diff.Keys {
					n, err := d.Reconcile(ctx, key)
					if changed += n; err != nil {
						return changed, err
					}
				}
			}
			// A reply may end early. A group that changed is being compared anyway.
			if n := len(differences); n > 0 {
				some = some[:slices.Index(some, differences[n-1].Group)+1]
			}
			groups = groups[len(some):]
		}
	}
	return changed, nil
}
