package consensus

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

var errSpoiled = errors.New("the log still has entries that were to be deleted")

// logStore is a Raft log that knows for how long an append has been under way, and
// says when Raft can no longer go on with it.
type logStore struct {
	raft.LogStore
	appending atomic.Pointer[time.Time]
	// spoiled keeps good entries from following those that could not be deleted.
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
	return l.LogStore.StoreLogs(entries)
}

func (l *logStore) DeleteRange(first, last uint64) error {
	if last == 0 {
		return nil // The memory store mistakes the range of an empty log.
	}
	err := l.LogStore.DeleteRange(first, last)
	if err == nil {
		return nil
	}
	// Raft goes on after this error, which is safe only if it was compacting.
	if end, unknown := l.LastIndex(); unknown != nil || last >= end {
		l.spoiled.Store(true)
		signal(l.reload)
	}
	return err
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
