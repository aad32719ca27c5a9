package schedule

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// Tally counts what schedules have done. Its zero value is ready.
type Tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *Tally) add(what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[what]++
}

func (t *Tally) operation(name string) { t.add("operations: " + name) }
func (t *Tally) fault(name string)     { t.add("faults: " + name) }

// outcome counts an operation that may have failed.
func (t *Tally) outcome(name string, err error) {
	if err != nil {
		name += ", unanswered or refused"
	}
	t.operation(name)
}

// String returns a line for each count: the number, a tab, and what it counts.
func (t *Tally) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var b strings.Builder
	for _, what := range slices.Sorted(maps.Keys(t.counts)) {
		fmt.Fprintf(&b, "%d\t%s\n", t.counts[what], what)
	}
	return b.String()
}
