package consensus

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

var errSpoiled = errors.New("the log must be reloaded after an error")

// logStore is a Raft log that knows for how long an append has been under way, and
// says when Raft can no longer go on with it.
type logStore struct {
	raft.LogStore
	appending atomic.Pointer[time.Time]
	// cut is set from a deletion of the log's end until the next append. Only that
	// lowers Raft's own last index.
	cut atomic.Bool
	// spoiled keeps entries from following a hole, or those that could not be deleted.
	spoiled atomic.Bool
	// reload is signalled when Raft must start again from what is stored.
	reload chan struct{}
}

func newLogStore(s raft.LogStore) *logStore {
	return &logStore{LogStore: s, reload: make(chan struct{}, 1)}
}

func (l *logStore) StoreLogs(entries []*raft.Log) error {
	if l.spoiled.Load() {
		return errSpoiled
	}
	l.appending.Store(new(time.Now()))
	defer l.appending.Store(nil)
	err := l.LogStore.StoreLogs(entries)
	if cut := l.cut.Swap(false); err != nil {
		// After a failed sync the store may hold entries that Raft does not count.
		if end, unknown := l.LastIndex(); cut || unknown != nil || end >= entries[0].Index {
			l.spoil()
		}
	}
	return err
}

func (l *logStore) DeleteRange(first, last uint64) error {
	if last == 0 {
		return nil // The log is empty.
	}
	end, unknown := l.LastIndex()
	err := l.LogStore.DeleteRange(first, last)
	switch {
	case unknown == nil && last < end: // A compaction may fail.
	case err == nil:
		l.cut.Store(true)
	default:
		l.spoil()
	}
	return err
}

// spoil is for the errors that Raft would go on from.
func (l *logStore) spoil() {
	l.spoiled.Store(true)
	signal(l.reload)
}

// IsMonotonic makes Raft empty the log when it installs a snapshot. It would
// otherwise keep uncommitted entries below it, and might send them as leader.
func (*logStore) IsMonotonic() bool { return true }

func (l *logStore) stuckFor() time.Duration {
	if since := l.appending.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}
