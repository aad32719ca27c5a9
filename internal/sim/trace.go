package sim

import (
	"flag"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"
)

var printTrace = flag.Bool("print-trace", false, "print the trace of a simulation that passes too")

// trace is what a story did and what its nodes logged, in order.
type trace struct {
	began time.Time

	mu    sync.Mutex
	lines strings.Builder
}

func newTrace() *trace { return &trace{began: time.Now()} }

func (t *trace) add(line string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	fmt.Fprintf(&t.lines, "%10.6f %s\n", time.Since(t.began).Seconds(), line)
}

func (t *trace) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return "the trace, in seconds on the fake clock:\n" + t.lines.String()
}

// logger returns a log that goes to the trace under a node's name.
func (t *trace) logger(name string) *slog.Logger {
	untimed := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey {
			return slog.Attr{}
		}
		return a
	}
	return slog.New(slog.NewTextHandler(logWriter{t, name}, &slog.HandlerOptions{ReplaceAttr: untimed}))
}

type logWriter struct {
	trace *trace
	name  string
}

func (w logWriter) Write(line []byte) (int, error) {
	w.trace.add("    " + w.name + " " + strings.TrimSpace(string(line)))
	return len(line), nil
}
