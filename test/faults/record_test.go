package faults

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// counts tallies what a run has done, by name.
type counts struct {
	mu    sync.Mutex
	tally map[string]int
}

func (c *counts) add(name string, n int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tally[name] += n
}

func (c *counts) String() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c.tally)) {
		fmt.Fprintf(&text, "\n%10d %s", c.tally[name], name)
	}
	return text.String()
}

// trace lists what a schedule has done, with times to match the nodes' logs.
type trace struct{ strings.Builder }

func (t *trace) note(format string, args ...any) {
	fmt.Fprintf(t, "\n%s %s", now(), fmt.Sprintf(format, args...))
}

func now() string { return time.Now().Format("15:04:05.000") }
