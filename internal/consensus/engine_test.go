package consensus

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
)

func loneConfig() Config {
	return Config{Self: 1, Catalog: catalog.New(), Storage: MemoryStorage(), Log: slog.New(slog.DiscardHandler)}
}

func startEngine(t *testing.T, c Config, applied uint64) *engine {
	t.Helper()
	c.Fatal = func(err error) { t.Error(err) }
	e, err := newEngine(newMember(c), applied)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

// Raft stores the term of a heartbeat that finds it shut down, over any later one.
func TestRaftIsNotShutDownUnderAHeartbeat(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := startEngine(t, loneConfig(), 0)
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

// As it shuts down, Raft may drop one batch of committed entries and apply the next.
// It does so about one time in three.
func TestRestartDuringALongCommitSkipsNoCommand(t *testing.T) {
	const commands = 400
	commit := message{Append: &raft.AppendEntriesRequest{
		RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte("2"), Addr: []byte("2")},
		Term:      1, PrevLogEntry: commands, PrevLogTerm: 1, LeaderCommitIndex: commands,
	}}
	for range 30 {
		synctest.Test(t, func(t *testing.T) {
			c := loneConfig()
			for i := range uint64(commands) {
				data, _ := catalog.Encode(catalog.Set{RecoveryRate: new(int64(i + 1))})
				_ = logStore{c.Storage}.StoreLog(&raft.Log{Index: i + 1, Term: 1, Data: data})
			}
			var applied uint64
			for _, life := range []time.Duration{time.Millisecond, 100 * time.Millisecond} {
				e := startEngine(t, c, applied)
				e.fsm.changed = func(*catalog.State) { time.Sleep(50 * time.Microsecond) }
				go func() { _, _ = e.receive(t.Context(), commit) }()
				time.Sleep(life)
				_ = e.stop()
				applied = e.fsm.applied
			}
			if epoch := c.Catalog.State().Epoch; epoch != commands {
				t.Fatalf("%d of %d commands were applied", epoch, commands)
			}
		})
	}
}
