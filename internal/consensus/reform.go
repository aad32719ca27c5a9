package consensus

import (
	"bytes"
	"cmp"
	"context"
	"fmt"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
)

// Reform leaps over terms and log entries that others may have used without
// this node hearing of it, so that every survivor takes its snapshot whole.
const (
	termLeap  = 1 << 10
	indexLeap = 1 << 20
)

// Reform makes this node the only voter, when a majority is gone for good. It
// takes its whole log as committed, and then applies the command that giveUp
// makes of the resulting state. Both take effect in one snapshot, or neither.
//
// The caller has made sure that no survivor has a later log, and that there has
// been no quorum, and so no lease, for a while.
//
// The snapshot's position is past this node's floor and all the others given, so that
// no survivor is behind once it has the snapshot.
func (m *Member) Reform(ctx context.Context, giveUp func(*catalog.State) catalog.Recover, floors ...Position) error {
	if err := m.config.Storage.flush(ctx); err != nil {
		return fmt.Errorf("cannot write the catalog's log: %w", err)
	}
	return m.restart(ctx, func(old *engine) error {
		past := m.floor()
		for _, floor := range floors {
			past = Position{max(past.Term, floor.Term), max(past.Index, floor.Index)}
		}
		term := max(old.raft.CurrentTerm(), past.Term) + termLeap
		return rewrite(ctx, m.config, old.transport, leap{m.config.Storage.snapshots, term, past.Index}, giveUp)
	})
}

// Logged returns the catalog as it would be if this node's whole log were
// committed. Without a leader, a node that has restarted knows no more than its
// last snapshot, so this is for naming things to the operator.
func (m *Member) Logged() (*catalog.State, error) {
	stored, c := m.config.Storage.get(), catalog.New()
	if stored.snapshot != nil {
		if err := c.Restore(bytes.NewReader(stored.snapshot.data)); err != nil {
			return nil, err
		}
	}
	for _, entry := range stored.from(stored.snapshotEnd().Index + 1) {
		if entry.Type != raft.LogCommand {
			continue
		}
		if _, err := c.Apply(catalog.Term(entry.Term), entry.Data); err != nil {
			return nil, err
		}
	}
	return c.State(), nil
}

// rewrite replaces the log and the snapshot of a stopped node.
func rewrite(ctx context.Context, c Config, t raft.Transport, to leap, giveUp func(*catalog.State) catalog.Recover) error {
	s, term := c.Storage, to.term
	s.change(func(c *contents) { c.ballot.Term = term })
	f := &reformedFSM{term: catalog.Term(term), giveUp: giveUp}
	f.catalog, f.changed, f.failed = catalog.New(), func(*catalog.State) {}, func(error) {}
	f.history, f.restoring = new(history), func() Position { return Position{} }
	err := raft.RecoverCluster(raftConfig(c.Self, c.Log), f, logStore{s}, &stableStore{Storage: s}, to, t, alone(c.Self))
	if err = cmp.Or(f.err, err); err != nil {
		return err
	}
	// This node's log is now the cluster's, whatever it had lost.
	s.change(func(c *contents) { c.ballot.Rejoining = "" })
	if err := s.flush(ctx); err != nil {
		return fmt.Errorf("cannot write the catalog's log yet; the recovery takes effect once it can: %w", err)
	}
	return nil
}

// reformedFSM applies one more command before its snapshot.
type reformedFSM struct {
	fsm
	term   catalog.Term
	giveUp func(*catalog.State) catalog.Recover
}

func (f *reformedFSM) Snapshot() (raft.FSMSnapshot, error) {
	command := f.giveUp(f.catalog.State())
	command.Term = f.term
	entry, err := catalog.Encode(command)
	if err == nil {
		err, _ = f.Apply(&raft.Log{Index: f.applied + 1, Term: uint64(f.term), Data: entry}).(error)
	}
	f.err = err
	return f.fsm.Snapshot()
}

// leap stores a snapshot as if it had been taken much later.
type leap struct {
	raft.SnapshotStore
	term uint64
	past uint64 // An index to leap from, if the log ends before it.
}

func (l leap) Create(version raft.SnapshotVersion, index, _ uint64,
	c raft.Configuration, cIndex uint64, t raft.Transport,
) (raft.SnapshotSink, error) {
	return l.SnapshotStore.Create(version, max(index, l.past)+indexLeap, l.term, c, cIndex, t)
}
