package consensus

import (
	"bytes"
	"io"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
)

const (
	// compactAfter is how much log calls for a snapshot, unless the last
	// snapshot was larger: then as much as that, so the cost stays in proportion.
	compactAfter = 4 << 20
	// entryCost is added to an entry's size, for the time it takes to replay.
	entryCost = 2 << 10
)

// fsm applies the log to a catalog. Raft calls it from one goroutine.
type fsm struct {
	catalog *catalog.Catalog
	// changed is told of each new state, and failed of the error that ends them.
	changed func(*catalog.State)
	failed  func(error)
	history *history
	// restoring returns where the snapshot that Raft is about to restore ends.
	restoring func() Position
	// compact is signalled when the log has grown enough.
	compact chan struct{}

	applied   uint64       // The index of the last command.
	repeating bool         // Set while Raft is behind applied: see newEngine.
	grown     int64        // The cost of the entries since the last snapshot.
	size      atomic.Int64 // Of the last snapshot.
	err       error
	// stopped is set before Raft shuts down: it may then skip a batch and apply the next.
	stopped atomic.Bool
}

func (f *fsm) Apply(entry *raft.Log) any {
	if f.stopped.Load() {
		return errClosed
	}
	if f.repeating = entry.Index < f.applied; f.err != nil || entry.Index <= f.applied {
		return f.err
	}
	f.applied = entry.Index
	f.history.begin(positionOf(entry), false)
	result, err := f.catalog.Apply(catalog.Term(entry.Term), entry.Data)
	if f.settle(err) != nil {
		return err
	}
	if f.grown += int64(len(entry.Data)) + entryCost; f.grown > max(compactAfter, f.size.Load()) {
		f.grown = 0
		signal(f.compact)
	}
	return result.Err()
}

// Snapshot refuses after a failure, as it would pass for the entries skipped.
func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	if f.repeating || f.stopped.Load() {
		return nil, raft.ErrNothingNewToSnapshot
	}
	f.grown = 0
	return snapshot{f.catalog.Dump(), &f.size}, f.err
}

func (f *fsm) Restore(r io.ReadCloser) error {
	if f.err != nil {
		return f.err
	}
	f.applied, f.repeating, f.grown = 0, false, 0
	f.history.begin(f.restoring(), true)
	return f.settle(f.catalog.Restore(r))
}

func (f *fsm) settle(err error) error {
	if f.err = err; err != nil {
		f.failed(err)
	} else {
		f.history.finish(f.catalog.State())
		f.changed(f.catalog.State())
	}
	return err
}

type snapshot struct {
	catalog.Dump
	size *atomic.Int64
}

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	var text bytes.Buffer
	if err := s.Write(&text); err != nil {
		return err
	}
	s.size.Store(int64(text.Len()))
	_, err := text.WriteTo(sink)
	return err
}

func (snapshot) Release() {}
