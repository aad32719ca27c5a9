package consensus

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// sighting is the latest news of a leader, which may be gone since.
type sighting struct {
	leader ids.Node
	term   uint64
	// heard is when a leader itself last spoke. It is zero if none has.
	heard time.Time
	// changed is closed when there is news of another leader or term.
	changed chan struct{}
}

// view tracks whom to take for the leader. Raft forgets that between the sparse
// heartbeats of a non-voter, and never knew it before the node was added.
type view struct {
	mu   sync.Mutex
	last sighting
}

func newView() *view { return &view{last: sighting{changed: make(chan struct{})}} }

func (v *view) get() sighting {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.last
}

// hear records a leader's own word.
func (v *view) hear(leader ids.Node, term uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.last.heard = time.Now()
	v.set(leader, term)
}

// hint records another node's word, unless it is older news.
func (v *view) hint(leader ids.Node, term uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if term > v.last.term {
		v.set(leader, term)
	}
}

func (v *view) set(leader ids.Node, term uint64) {
	if v.last.leader != leader || v.last.term != term {
		close(v.last.changed)
		v.last.leader, v.last.term, v.last.changed = leader, term, make(chan struct{})
	}
}
