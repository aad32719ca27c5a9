package consensus

import (
	"encoding/json"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/kelpie/kelpie/internal/catalog"
)

// keptStates is how far apart, in commands, two nodes may be and still compare catalogs.
const keptStates = 32

// history is what a node has lately applied. It outlives an engine.
type history struct {
	mu      sync.Mutex
	applied Position       // The last command or snapshot given to the catalog.
	states  []appliedState // After each of the last commands, in order.
	// upgraded is the first index at which the catalog was seen in the second format, or 0.
	// Later entries have had checksums on every node since they were made.
	upgraded uint64
}

type appliedState struct {
	at     Position
	digest func() uint64 // Computed at the first call.
}

// begin notes a command, or a snapshot, that the catalog is about to be given.
func (h *history) begin(at Position, snapshot bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.applied = at
	if snapshot {
		h.states = nil
	}
}

// finish notes the state that came of it.
func (h *history) finish(s *catalog.State) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.upgraded == 0 && s.Format >= catalog.SecondFormat {
		h.upgraded = h.applied.Index
	}
	kept := h.states[max(len(h.states)+1-keptStates, 0):]
	h.states = append(slices.Clip(kept), appliedState{h.applied, sync.OnceValue(func() uint64 { return digestOf(s) })})
}

func (h *history) get() (applied Position, states []appliedState) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.applied, h.states
}

func (h *history) upgradedAt() uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.upgraded
}

// digestOf covers all of a dump but the results of past commands, whose wording depends on
// the release that applied them.
func digestOf(s *catalog.State) uint64 {
	hash := xxh3.New()
	encoder := json.NewEncoder(hash)
	_ = encoder.Encode(s) // What a dump can encode cannot fail.
	for v := range s.AllVolumes() {
		_ = encoder.Encode(v)
	}
	return hash.Sum64()
}
