package consensus

import (
	"errors"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"
)

func TestOnlyAFailedCompactionLetsAppendsGoOn(t *testing.T) {
	for last, goesOn := range map[uint64]bool{1: true, 2: false} {
		s := MemoryStorage()
		if err := s.log.StoreLogs([]*raft.Log{{Index: 1}, {Index: 2}}); err != nil {
			t.Fatal(err)
		}
		s.BeforeDelete(func() error { return syscall.ENOSPC })
		_ = s.log.DeleteRange(1, last)
		if err := s.log.StoreLogs([]*raft.Log{{Index: 3}}); (err == nil) != goesOn {
			t.Errorf("after failing to delete up to %d of 2 entries, an append gave %v", last, err)
		}
	}
}

func TestNoEntryFollowsAHole(t *testing.T) {
	s, full := MemoryStorage(), true
	if err := errors.Join(s.log.StoreLogs([]*raft.Log{{Index: 1}, {Index: 2}, {Index: 3}}), s.log.DeleteRange(2, 3)); err != nil {
		t.Fatal(err)
	}
	s.BeforeAppend(func() error {
		if full {
			return syscall.ENOSPC
		}
		return nil
	})
	_ = s.log.StoreLogs([]*raft.Log{{Index: 2}})
	full = false
	if err := s.log.StoreLogs([]*raft.Log{{Index: 4}}); !errors.Is(err, errSpoiled) || len(s.log.reload) == 0 {
		t.Errorf("an append after Raft's own last index gave %v, and %d reloads", err, len(s.log.reload))
	}
}

// unsyncedLog is bolt when the sync that ends a transaction fails: the entries show.
type unsyncedLog struct{ raft.LogStore }

func (l unsyncedLog) StoreLogs(entries []*raft.Log) error {
	return errors.Join(l.LogStore.StoreLogs(entries), syscall.EIO)
}

// Raft would write later entries over the first of them, and leave the rest behind those.
func TestEntriesThatStayAfterAnErrorAreReloaded(t *testing.T) {
	l := newLogStore(unsyncedLog{raft.NewInmemStore()})
	_ = l.StoreLogs([]*raft.Log{{Index: 1}, {Index: 2}})
	if err := l.StoreLogs([]*raft.Log{{Index: 1}}); !errors.Is(err, errSpoiled) || len(l.reload) == 0 {
		t.Errorf("the next append gave %v, and %d reloads", err, len(l.reload))
	}
}
