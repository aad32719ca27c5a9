package consensus

import (
	"io"
	"testing"

	"github.com/hashicorp/raft"
)

// cutShortStore fails its second write, as a crash between the two would.
type cutShortStore struct {
	*raft.InmemStore
	writes int
}

func (s *cutShortStore) StoreLog(entry *raft.Log) error {
	if s.writes++; s.writes > 1 {
		return io.ErrShortWrite
	}
	return s.InmemStore.StoreLog(entry)
}

func (s *cutShortStore) SetUint64(key []byte, value uint64) error {
	if s.writes++; s.writes > 1 {
		return io.ErrShortWrite
	}
	return s.InmemStore.SetUint64(key, value)
}

func TestBootstrapThatIsCutShortHasItsVoter(t *testing.T) {
	s, store := MemoryStorage(), &cutShortStore{InmemStore: raft.NewInmemStore()}
	s.log.LogStore, s.stable = store, store
	if err := Bootstrap(s, 1); err == nil {
		t.Fatal("it was not cut short")
	}
	var first raft.Log
	if err := s.log.GetLog(1, &first); err != nil || len(raft.DecodeConfiguration(first.Data).Servers) != 1 {
		t.Fatalf("the log starts with %+v, %v", first, err)
	}
}
