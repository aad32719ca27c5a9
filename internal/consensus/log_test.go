package consensus

import (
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
