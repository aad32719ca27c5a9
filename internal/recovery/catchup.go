package recovery

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/replica"
)

const (
	// groupsAtOnce is how many groups share a round and its two commands.
	groupsAtOnce = 1024
	// roundTime is after how long a round starts on no further group, so that
	// those it has done are still nearly level when they join.
	roundTime = 2 * time.Second
	// fetchesAtOnce keeps a link and a disk busy.
	fetchesAtOnce  = 4
	proposeTimeout = 5 * time.Second
	// A round that gains nothing is followed by a pause that grows to this.
	longestPause = 5 * time.Second
)

// catchUp brings one disk in sync in the groups that it is home to. The same steps
// serve a disk that missed a few writes and one that is empty.
type catchUp struct {
	node  Config
	disk  *replica.Disk
	pace  *pacer
	meter meter
	// starved is set while the disk has no room for what it should fetch.
	starved atomic.Bool
}

func (c *catchUp) run(ctx context.Context) {
	var pause time.Duration
	for ctx.Err() == nil && c.disk.Store().Err() == nil {
		state := c.node.Catalog.State()
		behind, lost := groupsBehind(state, c.disk.ID()), groupsToSalvage(state, c.disk.ID())
		c.meter.left(len(behind) + len(lost))
		if len(behind)+len(lost) == 0 {
			pause = 0
			c.starved.Store(false)
			c.awaitGroups(ctx, state)
			continue
		}
		var finished int
		var err error
		if len(lost) > 0 {
			finished, err = c.salvage(ctx, state, lost)
		}
		if urgent := urgentAmong(state, behind); finished == 0 && len(urgent) > 0 && len(urgent) < len(behind) {
			finished, err = c.round(ctx, state, urgent)
		}
		if finished == 0 && len(behind) > 0 {
			finished, err = c.round(ctx, state, behind)
		}
		c.starved.Store(errors.Is(err, replica.ErrNoSpace))
		if finished > 0 {
			pause = 0
			continue
		}
		if pause == longestPause/2 && err != nil && ctx.Err() == nil {
			c.node.Log.Warn("cannot catch up; still trying", "disk", state.DescribeDisk(c.disk.ID()), "error", err)
		}
		pause = min(max(2*pause, longestPause/128), longestPause)
		wait, cancel := context.WithTimeout(ctx, pause)
		_ = poll.Sleep(wait, pause/16) && awaitChange(wait, c.node.Catalog.State())
		cancel()
	}
}

// awaitGroups spares the disk a scan of every group for each change to a volume.
func (c *catchUp) awaitGroups(ctx context.Context, old *catalog.State) {
	for state := old; state.SameGroups(old) && poll.Sleep(ctx, 20*time.Millisecond) && awaitChange(ctx, state); {
		state = c.node.Catalog.State()
	}
}

// groupsBehind returns the groups that a disk has to catch up in and can, those with the
// fewest copies first.
func groupsBehind(state *catalog.State, disk ids.Disk) []ids.Group {
	if !state.Up(disk) {
		return nil
	}
	var byCopies [catalog.MaxCopies + 1][]ids.Group
	for id, g := range state.Groups() {
		if !state.MayCatchUp(id, disk) {
			continue
		}
		// A code's last K shards are its last copy. Only `cluster recover` leaves fewer.
		needed := min(state.Policies[id.Policy()].Needed(), g.Worth(catalog.AnyDisk))
		copies := min(max(g.Worth(state.Up)-needed+1, 0), catalog.MaxCopies)
		byCopies[copies] = append(byCopies[copies], id)
	}
	return slices.Concat(byCopies[1:]...)
}

// round takes some groups from behind to in sync, and returns how many.
func (c *catchUp) round(ctx context.Context, state *catalog.State, behind []ids.Group) (int, error) {
	id := c.disk.ID()
	work, stop := c.untilUrgent(ctx, state)
	defer stop()
	// Where the disk is still joining, from a round that failed or from before
	// a restart, a promotion may yet commit. Nothing may be fetched there
	// until joining anew has voided that.
	near := slices.DeleteFunc(slices.Clone(behind), func(g ids.Group) bool { return !slices.Contains(state.Group(g).Joining, id) })
	var err error
	if len(near) == 0 {
		// Most of the copying is done before writes have to wait for this disk.
		if near, err = c.level(work, state, behind[:min(len(behind), groupsAtOnce)], false); len(near) == 0 {
			return 0, err
		}
	}
	if len(urgentAmong(state, near)) == 0 {
		// Otherwise every disk would join at once, and the nodes would fall behind on the catalog.
		c.node.AwaitTurn(work)
	}
	promoted, joinErr := c.join(work, near)
	if promoted < len(near) {
		// A failure leaves the disk joining, which the next round sees.
		_ = c.propose(ctx, catalog.Leave{Disk: id, Groups: near})
	}
	return promoted, errors.Join(err, joinErr)
}

func (c *catchUp) join(ctx context.Context, groups []ids.Group) (int, error) {
	id := c.disk.ID()
	if err := c.propose(ctx, catalog.Join{Disk: id, Groups: groups}); err != nil {
		return 0, err
	}
	// Once a source has answered under this state, every write that it lacks
	// must come to this disk too. So one more pass leaves nothing out.
	state := c.node.Catalog.State()
	joined := slices.DeleteFunc(slices.Clone(groups), func(g ids.Group) bool {
		return state.Group(g) == nil || !slices.Contains(state.Group(g).Joining, id)
	})
	level, err := c.level(ctx, state, joined, true)
	if len(level) == 0 {
		return 0, err
	}
	promote := catalog.Promote{Disk: id, Groups: map[ids.Group]ids.Epoch{}}
	if state.Format >= catalog.SecondFormat {
		promote.Position = catalog.JournalPosition(c.disk.Store().Position())
	}
	for _, g := range level {
		promote.Groups[g] = state.Group(g).Epoch
	}
	if err := c.propose(ctx, promote); err != nil {
		return 0, err
	}
	state = c.node.Catalog.State()
	promoted := len(slices.DeleteFunc(level, func(g ids.Group) bool {
		return state.Group(g) == nil || !slices.Contains(state.Group(g).InSync, id)
	}))
	c.meter.finished(promoted)
	return promoted, err
}

func (c *catchUp) propose(ctx context.Context, command catalog.Command) error {
	ctx, cancel := context.WithTimeout(ctx, proposeTimeout)
	defer cancel()
	return c.node.Proposer.Propose(ctx, command)
}

// level fetches what differs in some groups, and returns those that it finished.
// Before joining it need not be exact: it leaves objects that are being written,
// and stops after roundTime.
func (c *catchUp) level(ctx context.Context, state *catalog.State, groups []ids.Group, exact bool) (done []ids.Group, err error) {
	differences, err := c.compare(ctx, state, groups)
	began := time.Now()
	var fetches errgroup.Group
	fetches.SetLimit(fetchesAtOnce)
	failed := make([]atomic.Bool, len(differences))
	for i, diff := range differences {
		if !exact && time.Since(began) > roundTime {
			differences = differences[:i]
			break
		}
		source, pace := replica.Source(state, diff.Group, c.disk.ID()), c.pace.of(state, diff.Group)
		for _, key := range diff.Keys {
			fetches.Go(func() error {
				if failed[i].Load() {
					return nil
				}
				moved, err := pace(ctx, func() (int64, error) { return c.disk.Fetch(ctx, state, source, key) })
				if c.meter.fetched(moved); err == nil || !exact && replica.Overtaken(err) {
					return nil
				}
				failed[i].Store(true)
				return err
			})
		}
	}
	err = errors.Join(err, fetches.Wait())
	for i, diff := range differences {
		if !failed[i].Load() {
			done = append(done, diff.Group)
		}
	}
	return done, err
}

// compare asks each group's source what differs, and keeps the groups' order.
func (c *catchUp) compare(ctx context.Context, state *catalog.State, groups []ids.Group) (all []replica.Difference, err error) {
	bySource, rank := map[ids.Disk][]ids.Group{}, map[ids.Group]int{}
	for i, g := range groups {
		source := replica.Source(state, g, c.disk.ID())
		bySource[source], rank[g] = append(bySource[source], g), i
	}
	for _, source := range slices.Sorted(maps.Keys(bySource)) {
		differences, sourceErr := c.disk.Compare(ctx, state, source, bySource[source])
		if sourceErr == nil {
			all = append(all, differences...)
		}
		err = errors.Join(err, sourceErr)
	}
	slices.SortFunc(all, func(a, b replica.Difference) int { return rank[a.Group] - rank[b.Group] })
	return all, err
}
