package steward

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// round is how often the leader asks each node about its disks.
	round = time.Second
	// roundLimit is how long it waits for a node that has nothing to try.
	roundLimit = round * 8 / 10
)

// watchNodes runs a sentry for each node, so that none waits for another.
func watchNodes(ctx context.Context, l leader) {
	var sentries sync.WaitGroup
	defer sentries.Wait()
	began, cache := time.Now(), &needsCache{}
	for last := ids.Node(0); ctx.Err() == nil; {
		state := l.Catalog.State()
		for node := range state.Nodes {
			if node > last {
				s := &sentry{leader: l, record: newRecord(node), needs: cache}
				sentries.Go(func() { s.watch(ctx, began) })
			}
		}
		last = state.LastNode
		awaitChange(ctx, l.Catalog, state, func(a, b *catalog.State) bool { return a.LastNode == b.LastNode })
	}
}

// sentry carries out what the record of one node calls for.
type sentry struct {
	leader
	record *record
	needs  *needsCache
}

// watch ends when the node is removed. All sentries wake together, which costs
// an idle leader less.
func (s *sentry) watch(ctx context.Context, began time.Time) {
	for ctx.Err() == nil {
		if _, ok := s.Catalog.State().Nodes[s.record.node]; !ok {
			return
		}
		if err := s.visit(ctx); err != nil && ctx.Err() == nil {
			s.Log.Debug("the leader will check the node again", "node", s.record.node, "error", err)
		}
		poll.Sleep(ctx, round-time.Since(began)%round)
	}
}

func (s *sentry) visit(ctx context.Context) error {
	state := s.Catalog.State()
	var n needs
	if s.record.see(state, time.Now()) {
		n = s.needs.of(state)
	}
	c := s.record.question(state, n)
	limit := s.strain.limit(time.Now())
	if c.Limit > 0 || s.record.misses > 0 {
		c.Epoch, c.Limit = state.Epoch, max(c.Limit, limit)
	}
	limit = max(limit, c.Limit)
	r := s.check(ctx, s.record.node, c, max(roundLimit, limit+marginFor(limit)))
	if ctx.Err() != nil {
		return ctx.Err()
	}
	var errs []error
	now := time.Now()
	if e, needed := s.record.toEject(s.Catalog.State(), r); needed {
		errs = append(errs, s.eject(ctx, e))
	}
	if r != nil {
		errs = append(errs, s.ejectCrawlers(ctx, r))
	}
	if revive := s.record.toRevive(n, c, r, now); len(revive.Nodes)+len(revive.Disks) > 0 {
		errs = append(errs, s.revive(ctx, state, revive))
	}
	if disks := s.record.toAbandon(state, n, now); len(disks) > 0 {
		errs = append(errs, s.abandon(ctx, state, disks))
	}
	return errors.Join(errs...)
}

func (s *sentry) revive(ctx context.Context, state *catalog.State, c catalog.Revive) error {
	// Behind a link that passes only checks, its disks would hold up writes again.
	probing, cancel := patiently(ctx, patientLimit)
	defer cancel()
	if err := s.Endpoint.Probe(probing, s.record.node); err != nil {
		return err
	}
	if err := s.office.Propose(ctx, c); err != nil {
		return err
	}
	s.record.revived(c, time.Now())
	for _, node := range c.Nodes {
		s.Log.Info("a node is up again", "node", state.Nodes[node].Name)
	}
	for _, disk := range c.Disks {
		s.Log.Info(state.DescribeDisk(disk) + " is up again")
	}
	return nil
}

func (s *sentry) abandon(ctx context.Context, state *catalog.State, disks []ids.Disk) error {
	if err := s.office.Propose(ctx, catalog.Abandon{Disks: disks}); err != nil {
		return err
	}
	for _, disk := range disks {
		s.record.disks[disk].abandoned(time.Now())
		s.Log.Warn(state.DescribeDisk(disk) + " has stayed down: its groups will be rebuilt elsewhere")
	}
	return nil
}
