package replica

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// reliefAfter is how long requests wait for a disk that is down before a stand-in is
	// asked for. A false alarm is over by then.
	reliefAfter = time.Second
	// reliefMemory is for how long further groups are asked for without that wait.
	reliefMemory = 10 * time.Second
	// reliefGap lets the groups of several requests share a command.
	reliefGap = 50 * time.Millisecond
)

// relief asks the leader for stand-ins in the groups that guests are waiting for.
type relief struct {
	catalog *catalog.Catalog
	tasks   *tasks
	ask     func(context.Context, []ids.Group) error

	mu          sync.Mutex
	first, last time.Time // When requests began to wait, and when one last did.
	wanted      map[ids.Group]bool
	asking      bool
}

// need notes that a request is overdue in a group. It is called again while that lasts.
func (r *relief) need(group ids.Group) {
	state := r.catalog.State()
	if state.Format < catalog.SecondFormat || !state.Blocked(group) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	if now.Sub(r.last) > reliefMemory {
		r.first = now
	}
	r.last = now
	if now.Sub(r.first) < reliefAfter {
		return
	}
	if r.wanted == nil {
		r.wanted = map[ids.Group]bool{}
	}
	r.wanted[group] = true
	if !r.asking {
		r.asking = r.tasks.start(r.keepAsking)
	}
}

func (r *relief) keepAsking() {
	for groups := r.take(); len(groups) > 0; groups = r.take() {
		ctx, cancel := context.WithTimeout(r.tasks.ctx, verdictTimeout)
		_ = r.ask(ctx, groups) // A request that still waits asks again.
		cancel()
		if sleep(r.tasks.ctx, reliefGap) != nil {
			return
		}
	}
}

func (r *relief) take() []ids.Group {
	r.mu.Lock()
	defer r.mu.Unlock()
	groups := slices.Sorted(maps.Keys(r.wanted))
	r.wanted, r.asking = nil, len(groups) > 0
	return groups
}

// awaitMembers returns nil if a view's group takes writes. Otherwise it waits a moment,
// and returns errStale.
func (w *Writer) awaitMembers(v view) error {
	if v.state.TakesWrites(v.key.Group) {
		return nil
	}
	w.service.peers.relief.need(v.key.Group)
	ctx, cancel := context.WithTimeout(w.ctx, glance)
	defer cancel()
	_ = await(ctx, v.state.Superseded()) // The caller's loop sees if the writer has ended.
	return errStale
}
