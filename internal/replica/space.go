package replica

import (
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// A full disk takes writes while its journal has room, since the other copies may
// have taken them. It reports fullness in its replies, early enough that the writes
// in flight fit in its reserve, and gateways then refuse what needs space.

// fullness says what a disk can still take. It always takes trims.
type fullness int

const (
	roomy  fullness = iota
	full            // Only overwrites.
	jammed          // No data.
)

func (d *Disk) fullness() fullness {
	usage := d.store.Usage()
	if usage.UndosCrowd {
		d.undosCrowd.Store(true)
	}
	switch {
	case usage.Jammed:
		return jammed
	case usage.Full:
		return full
	}
	return roomy
}

// hasRoomToFetch reports whether a catch-up may add an object to this disk. A rebuild leaves
// guests a share of the disk. It may use that for a group that guests are waiting for, or that
// the disk held before it was away.
func (d *Disk) hasRoomToFetch(v view) bool {
	if d.joining(v.group) && !v.group.Short {
		return true // Little is left to fetch, and writes are waiting.
	}
	usage := d.store.Usage()
	mayHaveHeld := v.group.HasLeft(d.id) || v.state.Format < catalog.SecondFormat
	if mayHaveHeld || v.group.Short || v.state.Blocked(v.key.Group) {
		return !usage.Full
	}
	return usage.Spare > 0
}

func (s *Service) noteFull(disk ids.Disk, f fullness) {
	if f != roomy {
		s.full.Store(disk, f)
	} else if _, was := s.full.Load(disk); was {
		s.full.Delete(disk)
	}
}

func (s *Service) fullest(disks []ids.Disk) (worst fullness) {
	for _, disk := range disks {
		if f, ok := s.full.Load(disk); ok {
			worst = max(worst, f.(fullness))
		}
	}
	return worst
}

// room returns the blocks that can be written without more space, or nil if
// there is space.
func (w *Writer) room(v view, base ids.Version, batch []*request) (*store.Blocks, error) {
	s := w.service
	if s.fullest(v.group.InSync) == roomy || !slices.ContainsFunc(batch, func(r *request) bool { return r.data != nil }) {
		return nil, nil
	}
	// Space may have been freed since the disks last answered.
	if _, err := s.statAll(w.ctx, v, v.group.InSync, statRequest{}); err != nil {
		return nil, err
	}
	switch s.fullest(v.group.InSync) {
	case roomy:
		return nil, nil
	case jammed:
		return &store.Blocks{}, nil
	case full:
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
