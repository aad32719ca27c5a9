package consensus

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// keptEntries stay in the log behind a snapshot, for followers a little late.
	keptEntries = 128
	// maxUncommitted is well under keptEntries, because a follower must reload if
	// its uncommitted entries reach past the leader's snapshot.
	maxUncommitted = 32
)

func raftConfig(self ids.Node, log *slog.Logger) *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID, _ = serverOf(self)
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = electionTimeout, electionTimeout, electionTimeout
	c.CommitTimeout = 5 * time.Second // Followers are told of commits by Office.announce.
	c.TrailingLogs = keptEntries
	c.SnapshotThreshold = math.MaxUint64 // Only takeSnapshot may take one.
	c.ShutdownOnRemove = false
	c.NoLegacyTelemetry = true
	c.Logger = raftLogger(log)
	return c
}

// engine is one run of Raft. A Member has another after each restart.
type engine struct {
	Config
	member    *Member
	view      *view
	fail      func(error)
	fsm       *fsm
	turn      chan struct{} // Held while Raft takes entries or a snapshot.
	raft      *raft.Raft
	transport *transport
	office    atomic.Pointer[Office]
	ackPauses ackPauses

	ctx    context.Context
	cancel context.CancelCauseFunc
	mu     sync.Mutex // Orders enter and stop.
	tasks  sync.WaitGroup
}

// newEngine starts Raft from the storage. An earlier engine has applied the log up to
// applied, and the catalog never goes back.
func newEngine(m *Member, applied uint64) (*engine, error) {
	c, fail := m.config, m.fail
	snapshot := c.Storage.get().snapshotEnd()
	e := &engine{Config: c, member: m, view: m.view, fail: fail, turn: make(chan struct{}, 1)}
	e.ctx, e.cancel = context.WithCancelCause(m.ctx)
	e.transport = newTransport(e)
	e.fsm = &fsm{catalog: c.Catalog, applied: applied, failed: fail, compact: make(chan struct{}, 1), changed: func(s *catalog.State) {
		if _, ok := s.Nodes[c.Self]; !ok && c.Self <= s.LastNode {
			fail(ErrRemoved)
		}
	}}
	e.fsm.history = m.history
	e.fsm.restoring = func() Position { return c.Storage.get().snapshotEnd() }
	e.fsm.repeating = applied > snapshot.Index
	config := raftConfig(c.Self, c.Log)
	config.NoSnapshotRestoreOnStart = applied > 0 && snapshot.Index <= applied
	log, votes := ownEntries{logStore{c.Storage}, e}, ownVotes{&stableStore{Storage: c.Storage}, e}
	r, err := raft.NewRaft(config, e.fsm, log, votes, c.Storage.snapshots, e.transport)
	if err != nil {
		e.cancel(err)
		return nil, fmt.Errorf("cannot load the catalog: %w", cmp.Or(e.fsm.err, err))
	}
	e.raft = r
	close(e.transport.ready)
	e.spawn(func() { e.compact(e.fsm.compact) })
	return e, nil
}

// begin is called once the Member has the engine, and so can find its offices.
func (e *engine) begin() {
	e.spawn(e.lead)
	e.spawn(e.serveStreams)
	if slices.Equal(e.voters(), []ids.Node{e.Self}) {
		// The only voter has no leader to wait for.
		e.spawn(func() { _, _ = e.deliver(e.ctx, timeoutNow(), nil) })
	}
}

// spawn runs f as a task, and reports false if the engine has stopped.
func (e *engine) spawn(f func()) bool {
	if !e.enter() {
		return false
	}
	go func() {
		defer e.tasks.Done()
		f()
	}()
	return true
}

// enter makes the caller a task, unless the engine has stopped.
func (e *engine) enter() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.ctx.Err() != nil {
		return false
	}
	e.tasks.Add(1)
	return true
}

// stop waits for the tasks before it stops Raft, which would leave their
// futures unanswered for ever. Cut off from its peers, it soon answers them all.
func (e *engine) stop() error {
	e.mu.Lock()
	e.cancel(errClosed)
	e.mu.Unlock()
	e.tasks.Wait()
	e.fsm.stopped.Store(true)
	return e.raft.Shutdown().Error()
}

func (e *engine) compact(due <-chan struct{}) {
	for {
		select {
		case <-due:
			_ = e.takeSnapshot() // Raft logs a failure, and the next signal retries.
		case <-e.ctx.Done():
			return
		}
	}
}

// takeSnapshot reloads Raft if a later snapshot was installed meanwhile, as Raft forgets that one.
func (e *engine) takeSnapshot() error {
	err := e.raft.Snapshot().Error()
	if e.raft.Stats()["last_snapshot_index"] != fmt.Sprint(e.Storage.get().snapshotEnd().Index) {
		signal(e.Storage.reload)
	}
	return err
}

// lead opens an office for each term that this node wins.
func (e *engine) lead() {
	for {
		select {
		case won := <-e.raft.LeaderCh():
			if o := e.office.Swap(nil); o != nil {
				o.end(errTermIsOver)
				e.Log.Info("this node no longer leads")
			}
			if won {
				e.takeOffice()
			}
		case <-e.ctx.Done():
			return
		}
	}
}

func (e *engine) takeOffice() {
	term := e.raft.CurrentTerm()
	if !e.leads(term) {
		return
	}
	began := time.Now()
	// After the barrier, the catalog has all that earlier leaders committed.
	if e.raft.Barrier(0).Error() != nil || !e.leads(term) {
		return
	}
	e.office.Store(openOffice(e, term, began))
	e.view.hear(e.Self, term)
	e.Log.Info("this node leads", "term", term)
}

func (e *engine) leads(term uint64) bool {
	return e.raft.State() == raft.Leader && e.raft.CurrentTerm() == term
}

// inOffice returns nil unless this node leads.
func (e *engine) inOffice() *Office {
	if o := e.office.Load(); o != nil && o.ctx.Err() == nil {
		return o
	}
	return nil
}

// servers returns the latest configuration, which may not be committed yet.
func (e *engine) servers() []raft.Server { return e.raft.GetConfiguration().Configuration().Servers }

func (e *engine) voters() (nodes []ids.Node) {
	for _, s := range e.servers() {
		if s.Suffrage == raft.Voter {
			nodes = append(nodes, nodeOf(s.ID))
		}
	}
	slices.Sort(nodes)
	return nodes
}

func (e *engine) members() (nodes []ids.Node) {
	for _, s := range e.servers() {
		nodes = append(nodes, nodeOf(s.ID))
	}
	slices.Sort(nodes)
	return nodes
}
