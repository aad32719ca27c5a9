package replica

import (
	"context"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/wire"
)

// Only settled writes hide a block, and two kinds of object would never be seen
// settled: one that is always being written, and one whose mark this disk missed or
// lost in a crash, while its writer has nothing more to write.

// markOverdue is how long a disk waits for a mark before it asks the writer.
const markOverdue = 5 * markEvery

// sighting is what an object's top layer held at a version that was not settled.
type sighting struct {
	version ids.Version
	layer   ids.Layer
	present store.Blocks
	at      time.Time
}

// sightings holds the last of each object that waits to be pruned.
type sightings struct {
	mu   sync.Mutex
	last map[store.Key]sighting
}

// settled notes a sighting, and returns the blocks of an earlier one that the mark
// has passed since. A generation's writes form one chain, so they are there to stay.
func (s *sightings) settled(key store.Key, now sighting, mark ids.Version) (blocks store.Blocks) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old, seen := s.last[key]
	if seen && old.layer == now.layer && old.version.Generation == now.version.Generation && !old.version.After(now.version) {
		if old.version.After(mark) {
			return blocks
		}
		blocks = old.present.Within(now.present)
	}
	if s.last == nil {
		s.last = map[store.Key]sighting{}
	}
	s.last[key] = now
	return blocks
}

func (s *sightings) forget(key store.Key) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.last, key)
}

// overdue returns the volumes whose mark should have come by now.
func (s *sightings) overdue() map[ids.Volume]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	volumes := map[ids.Volume]bool{}
	for key, seen := range s.last {
		if time.Since(seen.at) > markOverdue {
			volumes[key.Volume] = true
		}
	}
	return volumes
}

// askMarks fetches the marks that are overdue. One that fails is asked for again.
func (d *Disk) askMarks() {
	ctx, cancel := context.WithTimeout(d.service.tasks.ctx, markEvery)
	defer cancel()
	var asking sync.WaitGroup
	for id := range d.sightings.overdue() {
		if v := d.state().Volume(id); v != nil && v.Writer != nil {
			asking.Go(func() {
				if mark, err := wire.CallJSON[ids.Volume, ids.Version](ctx, d.service.peers.endpoint, v.Writer.Node, opAskMark, id); err == nil {
					d.store.SetMark(id, mark)
				}
			})
		}
	}
	asking.Wait()
}
