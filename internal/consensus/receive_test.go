package consensus

import (
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
)

// Raft stores the term of a heartbeat that finds it shut down, over any later one.
func TestRaftIsNotShutDownUnderAHeartbeat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := Config{Self: 1, Catalog: catalog.New(), Storage: MemoryStorage(), Log: slog.New(slog.DiscardHandler)}
		e, err := newEngine(t.Context(), c, newView(), 0, func(error) {})
		if err != nil {
			t.Fatal(err)
		}
		release := make(chan struct{})
		e.transport.heartbeat = func(raft.RPC) { <-release }
		go func() { _, _ = e.receive(t.Context(), message{Append: &raft.AppendEntriesRequest{}}) }()
		synctest.Wait()
		go func() { _ = e.stop() }()
		synctest.Wait()
		if e.raft.State() == raft.Shutdown {
			t.Error("Raft was shut down")
		}
		close(release)
	})
}
