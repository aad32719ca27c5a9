package replica

import (
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A disk never refuses a write for being full, since the other copies may have
// taken it. It says so in its replies, early enough that the writes in flight
// fit in its reserve, and gateways then refuse what needs space.

func (s *Service) noteFull(disk ids.Disk, full bool) {
	if full {
		s.full.Store(disk, nil)
	} else if s.isFull(disk) {
		s.full.Delete(disk)
	}
}

func (s *Service) isFull(disk ids.Disk) bool {
	_, full := s.full.Load(disk)
	return full
}

// room returns the blocks that can be written without more space, or nil if
// there is space.
func (w *Writer) room(v view, base ids.Version, batch []*request) (*store.Blocks, error) {
	s := w.service
	anyFull := func() bool { return slices.ContainsFunc(v.group.InSync, s.isFull) }
	if !anyFull() || !slices.ContainsFunc(batch, func(r *request) bool { return r.data != nil }) {
		return nil, nil
	}
	// Space may have been freed since the disks last answered.
	if _, err := s.statAll(w.ctx, v, v.group.InSync, statRequest{}); err != nil || !anyFull() {
		return nil, err
	}
	r, err := w.readAt(v, base, mapRequest(0), nil)
	return &r.Own, err
}

func fit(extents []store.Extent, room *store.Blocks) bool {
	for _, e := range extents {
		for i := 0; e.Kind == store.Data && i < e.Count; i++ {
			if !room.Has(e.Block + i) {
				return false
			}
		}
	}
	return true
}
