package replica

import (
	"cmp"
	"context"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// confirmation checks a read with every member of its group. That takes the place
// of a lease, and covers the writes of other gateways, living or dead.
type confirmation struct {
	generation ids.Generation
	// floor is the latest write that any member had when the read began. It may
	// be rolled forward, even from a joining disk, so the read must not show
	// what it replaces.
	floor *ids.Version
	// mark is the highest seen. A disk that came in sync after a tombstone was
	// settled has nothing else to show for it.
	mark  ids.Version
	pause backoff
	// tries counts the calls of confirmUntilLeased.
	tries int
}

// confirmUntilLeased is confirm for a read that lacked only a lease. A member that is
// down and cannot be spared would hold it up for good, so now and then it has the read
// made again: the disk may have a lease by then.
func (c *confirmation) confirmUntilLeased(ctx context.Context, s *Service, v view, read progress) error {
	// Slow disks need ever longer. But a node that is asked nothing for long lets its
	// lease go, so every second wait is short.
	limit := patience + glance
	if c.tries++; c.tries%2 == 0 {
		limit = min(limit<<min(c.tries/2, 8), copyTimeout)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, errChanged)
	defer cancel()
	return c.confirm(ctx, s, v, read)
}

// confirm returns once all copies have what was read, or errChanged if the read
// must be made again. Writes that start meanwhile do not hold it up.
func (c *confirmation) confirm(ctx context.Context, s *Service, v view, read progress) error {
	for {
		states, err := s.statAll(ctx, v, v.group.Members(), statRequest{Mark: c.mark})
		if err != nil {
			c.floor = nil // Its only holder may have been ejected.
			return err
		}
		inSync := states[:len(v.group.InSync)]
		c.mark = c.mark.Max(highestMark(inSync))
		takenBack := c.floor != nil && !slices.ContainsFunc(states, func(o objectState) bool { return o.progress().reached(*c.floor) })
		if c.floor == nil || c.generation != v.volume.Generation || takenBack {
			c.floor, c.generation = &states[latest(states)].Version, v.volume.Generation
		}
		lacking := func(want ids.Version) bool {
			return slices.ContainsFunc(inSync, func(o objectState) bool { return !o.progress().reached(want) })
		}
		switch {
		case v.code != nil && inDoubt(v, read, inSync):
			return cmp.Or(c.pause.wait(ctx), errChanged)
		case read.reached(*c.floor) && !lacking(read.Version):
			return nil
		case !read.reached(*c.floor) && !lacking(*c.floor):
			return errChanged
		}
		if err := c.pause.wait(ctx); err != nil {
			return err
		}
	}
}

// outnumbersSilent reports whether a coded group has in-sync disks that are down, but too
// few to decode a write by themselves. Settling takes back any that only they have.
func outnumbersSilent(v view) bool {
	if v.code == nil {
		return false
	}
	silent := v.group.Worth(func(disk ids.Disk) bool { return !v.state.Up(disk) })
	return 0 < silent && silent < v.code.K
}

// confirmWithoutSilent is confirm for a read under a lease, where outnumbersSilent holds.
// What was read is there to stay if it is settled, and no disk that is up has a later write.
func (c *confirmation) confirmWithoutSilent(ctx context.Context, s *Service, v view, read progress) error {
	up := slices.DeleteFunc(slices.Clone(v.group.Members()), func(disk ids.Disk) bool { return !v.state.Up(disk) })
	limited, cancel := context.WithTimeoutCause(ctx, catchUpTimeout, errChanged) // Another may go down.
	defer cancel()
	states, err := s.statAll(limited, v, up, statRequest{})
	if err != nil {
		return err
	}
	inSync := states[:len(up)-len(v.group.Joining)]
	settled := !read.Version.After(highestMark(inSync))
	if settled && read.reached(states[latest(states)].Version) {
		return nil
	}
	return c.confirmUntilLeased(ctx, s, v, read)
}

// inDoubt reports whether a read saw a write of an earlier generation that settling
// may take back, or has taken back since. Later versions then prove nothing.
func inDoubt(v view, read progress, inSync []objectState) bool {
	return read.Version.Generation < v.volume.Generation && read.Version.After(read.Mark) &&
		slices.ContainsFunc(inSync, func(o objectState) bool { return o.Version != read.Version })
}

// latest returns the position of the highest version.
func latest(states []objectState) (at int) {
	for i, state := range states {
		if state.Version.After(states[at].Version) {
			at = i
		}
	}
	return at
}

func highestMark(states []objectState) (mark ids.Version) {
	for _, state := range states {
		mark = mark.Max(state.Mark)
	}
	return mark
}
