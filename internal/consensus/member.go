package consensus

import (
	"context"
	"encoding/json"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

// Config describes a Member.
type Config struct {
	Self ids.Node
	// Name is told to peers, whose own catalogs may lack it.
	Name    string
	Catalog *catalog.Catalog
	// Endpoint must resolve the voters' addresses even while Catalog is empty
	// or old: after a restart, the log is applied only once there is a leader.
	Endpoint *wire.Endpoint
	Storage  *Storage
	// Seeds are asked for the leader, besides the nodes that the log names.
	Seeds []ids.Node
	// Floor returns the latest position that this node is known to have applied, from a
	// record outside Storage. It may be nil, and must not block. See floor.go.
	Floor func() Position
	// Clock times this node's lease. It defaults to clock.System.
	Clock clock.Source
	// Fatal is called at most once, when the node was removed, cannot apply the log,
	// or has a wrong catalog. It must not wait for Close.
	Fatal func(error)
	Log   *slog.Logger
}

// Member is one node's part in the consensus.
type Member struct {
	config     Config
	engine     atomic.Pointer[engine]
	restarting chan struct{} // Held by whoever stops the engine.
	view       *view
	lease      *lease
	history    *history
	comparer   *comparer
	peerFloor  peerFloor
	lastDigest atomic.Pointer[digest]
	synced     chan struct{}
	caughtUp   func() // Closes synced, once.

	ctx    context.Context // Ends with Close or Fatal.
	cancel context.CancelCauseFunc
	failed sync.Once
	tasks  sync.WaitGroup
	close  func() error
}

func newMember(c Config) *Member {
	if c.Clock == nil {
		c.Clock = clock.System
	}
	m := &Member{
		config: c, restarting: make(chan struct{}, 1), synced: make(chan struct{}),
		view: newView(), lease: newLease(c.Clock), history: new(history),
	}
	m.comparer = &comparer{member: m, turn: make(chan struct{}, 1)}
	m.peerFloor.asked = make(chan struct{})
	m.ctx, m.cancel = context.WithCancelCause(context.Background())
	m.caughtUp = sync.OnceFunc(func() { close(m.synced) })
	m.close = sync.OnceValue(m.stop)
	return m
}

// Start loads the storage and joins in. It registers the member's handlers, so
// call it before Endpoint.Start.
func Start(c Config) (*Member, error) {
	c.Storage.dropIfDiverged()
	m := newMember(c)
	e, err := newEngine(m, 0)
	if err != nil {
		m.cancel(err)
		return nil, err
	}
	m.engine.Store(e)
	m.register()
	e.begin()
	m.tasks.Go(m.askForFloors)
	m.tasks.Go(m.seek)
	m.tasks.Go(m.rejoin)
	m.tasks.Go(m.comparer.run)
	m.tasks.Go(m.reloadWhenAsked)
	m.tasks.Go(func() {
		for m.Sync(m.ctx) != nil && poll.Sleep(m.ctx, lastPause) {
			c.Log.Debug("the leader cannot be asked for the catalog yet")
		}
	})
	m.tasks.Go(func() {
		m.lease.keep(m.ctx, func(ctx context.Context) bool {
			granted, err := Ask[struct{}, bool](ctx, m, opLease, struct{}{})
			return granted && err == nil
		})
	})
	return m, nil
}

func (m *Member) register() {
	e := m.config.Endpoint
	wire.HandleJSON(e, opRaft, func(ctx context.Context, _ ids.Node, q message) (any, error) {
		return m.engine.Load().receive(ctx, q)
	})
	wire.HandleJSON(e, opTerm, func(context.Context, ids.Node, struct{}) (uint64, error) {
		if m.config.Storage.Rejoining() != "" {
			return 0, errRejoining // It may have forgotten a later term.
		}
		engine := m.engine.Load()
		return max(engine.raft.CurrentTerm(), m.config.floor().Term), context.Cause(engine.ctx)
	})
	wire.HandleJSON(e, opRevoke, func(context.Context, ids.Node, struct{}) (struct{}, error) {
		m.lease.revoke()
		return struct{}{}, nil
	})
	wire.HandleJSON(e, opStanding, m.standing)
	wire.HandleJSON(e, opDigest, m.serveDigest)
	Serve(m, opPropose, servePropose)
	Serve(m, opSync, serveSync)
	Serve(m, opLease, serveLease)
}

func (m *Member) fail(err error) {
	m.failed.Do(func() {
		if m.ctx.Err() == nil {
			m.cancel(err)
			m.lease.revoke()
			m.config.Fatal(err)
		}
	})
}

// Propose returns once this node has applied the command, with nil or a
// *catalog.Refusal. It keeps trying until ctx ends, after which the command may
// or may not take effect.
func (m *Member) Propose(ctx context.Context, c catalog.Command) error {
	entry, err := catalog.Encode(c)
	if err != nil {
		return err
	}
	_, err = Ask[json.RawMessage, struct{}](ctx, m, opPropose, entry)
	return err
}

// Sync returns once this node has applied all that was committed before the call.
func (m *Member) Sync(ctx context.Context) error {
	_, err := Ask[ids.Epoch, struct{}](ctx, m, opSync, m.config.Catalog.State().Epoch)
	if err == nil && !isClosed(m.synced) {
		err = m.comparer.compare(ctx, m.Applied().Index)
	}
	if err == nil {
		m.caughtUp()
	}
	return err
}

// Synced is closed after the first Sync, which Start sets going. That one also
// compares the catalog with those of other nodes.
func (m *Member) Synced() <-chan struct{} { return m.synced }

// Leased reports whether the catalog, read after the call, still has this
// node's disks in every in-sync set that it lists them in. It takes no lock.
// The first call after a pause is false, and sets renewals going.
func (m *Member) Leased() bool { return m.lease.held() }

// Leader returns the node that leads, or 0 if none is known.
func (m *Member) Leader() ids.Node {
	e := m.engine.Load()
	if _, id := e.raft.LeaderWithID(); id != "" {
		return nodeOf(id)
	}
	seen := m.view.get()
	if seen.leader == m.config.Self || time.Since(seen.heard) > leaderSilence || slices.Contains(e.voters(), m.config.Self) {
		return 0
	}
	return seen.leader
}

// LastHeard returns when this node last led or heard from a leader. It is zero
// if it has done neither since Start.
func (m *Member) LastHeard() time.Time {
	return later(m.view.get().heard, m.engine.Load().raft.LastContact())
}

// Voters returns the nodes that vote, in order, as this node's log has them.
func (m *Member) Voters() []ids.Node { return m.engine.Load().voters() }

// Members returns the nodes that are sent the log, in order, voters included.
func (m *Member) Members() []ids.Node { return m.engine.Load().members() }

// AwaitOffice returns once this node leads, or nil once ctx has ended.
func (m *Member) AwaitOffice(ctx context.Context) *Office {
	for ctx.Err() == nil {
		seen := m.view.get()
		if o := m.engine.Load().inOffice(); o != nil {
			return o
		}
		select {
		case <-seen.changed:
		case <-ctx.Done():
		}
	}
	return nil
}

// Close hands the lead to another voter, if it can do so at once, and stops.
func (m *Member) Close() error { return m.close() }

func (m *Member) stop() error {
	ctx, cancel := context.WithTimeout(m.ctx, 2*electionTimeout)
	defer cancel()
	_ = m.HandOver(ctx, m.Voters()) // Failing that, the others hold an election.
	m.cancel(errClosed)
	m.restarting <- struct{}{}
	defer func() { <-m.restarting }()
	m.tasks.Wait()
	m.lease.revoke()
	return m.engine.Load().stop()
}
