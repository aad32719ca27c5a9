package replica

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// lateFor is how long a disk counts as awaited after it was last overdue. A request
// that waits finds its disks overdue more often than that.
const lateFor = 2 * time.Second

// Holdup is what this node knows of why a volume's requests wait.
type Holdup struct {
	// Disks are those of the volume, or of its origins, that requests are waiting for.
	Disks []AwaitedDisk
	// Paused is set while writes are held for a snapshot, and Settling until the last
	// writer's writes are settled.
	Paused, Settling bool
}

// AwaitedDisk is a disk that keeps requests waiting.
type AwaitedDisk struct {
	ID ids.Disk
	// Full is set if it refuses them for lack of space, and Ahead if it refuses them
	// because its node has a newer catalog than this one.
	Full, Ahead bool
}

// Holdup explains a wait. It is for the slow path: it looks at all the volume's groups.
func (s *Service) Holdup(volume ids.Volume) (h Holdup) {
	state := s.catalog.State()
	for _, disk := range disksUnder(state, volume) {
		if awaited, ok := s.peers.late.get(disk); ok {
			h.Disks = append(h.Disks, awaited)
		}
	}
	if w := s.writerOf(volume); w != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		h.Paused, h.Settling = w.paused() != nil, !closed(w.settled)
	} else if v := state.Volume(volume); v != nil {
		h.Settling = v.Writer == nil && v.Settled < v.Generation
	}
	return h
}

// disksUnder returns, in order, the disks that a request to a volume may need.
func disksUnder(state *catalog.State, volume ids.Volume) (disks []ids.Disk) {
	for v := state.Volume(volume); v != nil; v = state.Volume(v.Origin.Volume) {
		for _, id := range groupsOf(v, 0, v.Objects()) {
			disks = append(disks, state.Group(id).Members()...)
		}
	}
	slices.Sort(disks)
	return slices.Compact(disks)
}

// lateDisks remembers the disks that have lately kept a request waiting. A request
// that is answered in time never comes here.
type lateDisks struct {
	mu    sync.Mutex
	disks map[ids.Disk]lateness
}

type lateness struct {
	overdue, refused time.Time // When each last happened.
	refusal          error
}

// note records that a disk is overdue or, if refusal is set, that it refused a request.
func (l *lateDisks) note(disk ids.Disk, refusal error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.disks == nil {
		l.disks = map[ids.Disk]lateness{}
	}
	d := l.disks[disk]
	if refusal == nil {
		d.overdue = time.Now()
	} else {
		d.refused, d.refusal = time.Now(), refusal
	}
	l.disks[disk] = d
}

func (l *lateDisks) get(disk ids.Disk) (_ AwaitedDisk, awaited bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d, a := l.disks[disk], AwaitedDisk{ID: disk}
	if time.Since(d.refused) < lateFor {
		a.Full, a.Ahead = errors.Is(d.refusal, store.ErrNoSpace), errors.Is(d.refusal, errStale)
	}
	return a, a.Full || a.Ahead || time.Since(d.overdue) < lateFor
}
