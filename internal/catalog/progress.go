package catalog

import (
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// The catalog knows how far each disk's journal has come. A disk that is opened with less has
// gone back in time, as when it is restored from a snapshot, and is no longer in sync.

// JournalPosition counts the bytes ever written to a disk's journal.
type JournalPosition int64

// Progress is what the catalog knows of a disk's past.
type Progress struct {
	Position JournalPosition `json:",omitempty"`
	// Opened is when the disk was last opened.
	Opened ids.Epoch `json:",omitempty"`
	// Regressed is set on a disk that went back in time while some group could not do without
	// it. It serves nothing until it is opened with its newer contents, or Recover accepts it.
	Regressed bool `json:",omitempty"`
	// Rewound is when the catalog last went along with a disk that had gone back. Positions from
	// before then belong to another past, and cannot be compared with Position.
	Rewound ids.Epoch `json:",omitempty"`
	// WentBackTo is the place in Raft's log at which the disk then stood. It tells which of
	// several such disks is the newer.
	WentBackTo uint64 `json:",omitempty"`
}

// RecordProgress notes how far some disks have come. It leaves the epoch as it is, since no
// request depends on it: otherwise guests would wait each time for every node to apply it.
type RecordProgress struct {
	// Epoch is that of a state from before the disks were asked.
	Epoch     ids.Epoch
	Positions map[ids.Disk]JournalPosition
}

func (RecordProgress) since() Format { return SecondFormat }

func (c RecordProgress) apply(s *State) error {
	s.Epoch--
	c.record(s)
	return nil
}

func (c RecordProgress) record(s *State) {
	all := map[ids.Disk]Progress{}
	maps.Copy(all, s.Progress)
	for disk, position := range c.Positions {
		p := all[disk]
		if _, exists := s.Disks[disk]; exists && p.Opened <= c.Epoch {
			p.Position = max(p.Position, position)
			all[disk] = p
		}
	}
	s.Progress = all
}

// reached records a disk's position as it comes in sync. If it then lost what it had just
// fetched, its marks would pass the missing objects off as deleted.
func (s *State) reached(disk ids.Disk, position JournalPosition) {
	if p := s.Progress[disk]; position > p.Position {
		p.Position = position
		s.Progress = with(s.Progress, disk, p)
	}
}

// Reopen says where a disk's journal stood when it was opened. The disk serves nothing before
// that, so it can leave groups with no wait for a lease.
type Reopen struct {
	Disk     ids.Disk
	Position JournalPosition
	// Stamped and Index are the epoch and the place in Raft's log of the disk's stamp.
	Stamped ids.Epoch
	Index   uint64
}

func (Reopen) since() Format { return SecondFormat }

// Behind reports whether the disk lacks something that the catalog has recorded of it.
func (c Reopen) Behind(p Progress) bool { return c.Position < p.Position || c.Stamped < p.Rewound }

func (c Reopen) apply(s *State) error {
	if _, exists := s.Disks[c.Disk]; !exists {
		return nil
	}
	p := s.Progress[c.Disk]
	wentBack := c.Behind(p)
	p.Opened, p.Regressed = s.Epoch, false
	switch {
	case !wentBack:
		p.Position = c.Position
	case s.demote(c.Disk):
		p.Position, p.Rewound, p.WentBackTo = c.Position, s.Epoch, c.Index
	default:
		p.Regressed, p.WentBackTo = true, c.Index
	}
	s.Progress = with(s.Progress, c.Disk, p)
	return nil
}

// demote takes a disk out of each group that can be read without it, even if that leaves too
// few to take writes. It reports whether that was all of them.
func (s *State) demote(disk ids.Disk) (all bool) {
	all = true
	s.editGroups(func(id ids.Group, g Group) Group {
		g.Joining = minus(g.Joining, disk)
		if !slices.Contains(g.InSync, disk) {
			return g
		}
		if g.Worth(func(d ids.Disk) bool { return d != disk }) < s.Policies[id.Policy()].Needed() {
			all = false
			return g
		}
		g.InSync, g.Short = minus(g.InSync, disk), true
		return g
	})
	return all
}

// acceptRegressed makes former copies of what the regressed disks hold.
func (s *State) acceptRegressed() {
	for _, disk := range slices.Sorted(maps.Keys(s.Progress)) {
		if !s.Progress[disk].Regressed {
			continue
		}
		s.Progress = with(s.Progress, disk, Progress{Opened: s.Epoch, Rewound: s.Epoch, WentBackTo: s.Progress[disk].WentBackTo})
		s.editDisk(disk, func(d *Disk) { d.Fault, d.Abandoned = "", false })
		s.editGroups(func(_ ids.Group, g Group) Group {
			g.InSync = minus(g.InSync, disk)
			return g
		})
	}
}
