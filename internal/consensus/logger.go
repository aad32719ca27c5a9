package consensus

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strings"

	"github.com/hashicorp/go-hclog"
)

// raftLogger passes Raft's log on. Only what is wrong with this node is shown
// by default: the steward says, once, what is wrong with the others.
func raftLogger(log *slog.Logger) hclog.Logger {
	l := hclog.NewInterceptLogger(&hclog.LoggerOptions{Level: hclog.Off, Output: io.Discard})
	l.RegisterSink(logSink{log})
	return l
}

type logSink struct{ log *slog.Logger }

func (s logSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	starts := func(prefix string) bool { return strings.HasPrefix(message, prefix) }
	// These recur for as long as a peer is away.
	if slices.ContainsFunc([]string{"failed to heartbeat", "failed to contact", "failed to make", "failed to persist vote", "failed to commit logs"}, starts) {
		return
	}
	routine := []string{
		"failed to appendEntries", "failed to install snapshot", "failed to send snapshot",
		"failed to get log", "peer has newer term",
	}
	shown := slog.LevelDebug
	if level >= hclog.Error && !slices.ContainsFunc(routine, starts) {
		shown = slog.LevelWarn
	}
	s.log.Log(context.Background(), shown, "raft: "+message, args...)
}
