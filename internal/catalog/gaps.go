package catalog

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Each rollback leaves a gap in a volume's chain, over the layers that it went back on,
// and later snapshots inherit the gap. It is needed only while some disk has a block of
// those layers. After that it can be closed, so chains do not grow with their history.
//
// The highest gap of a chain is never closed: it shows when the last rollback was.

// gapBelow returns the layers between span i and the one before.
func (c Chain) gapBelow(i int) Span { return Span{c[i-1].Last + 1, c[i].First - 1} }

// DeadGaps returns the gaps in a volume's chains whose layers no view has. None ever will,
// since new views are made from present ones. The gaps are in order, and may overlap.
func (v *Volume) DeadGaps() []Span {
	spans, gaps := map[Span]bool{}, map[Span]bool{}
	for view := range v.Views() {
		for i, span := range view.Chain {
			spans[span] = true
			if 0 < i && i < len(view.Chain)-1 {
				gaps[view.Chain.gapBelow(i)] = true
			}
		}
	}
	live := Union(slices.Collect(maps.Keys(spans)))
	return slices.DeleteFunc(slices.SortedFunc(maps.Keys(gaps), compareSpans), live.Overlaps)
}

func compareSpans(a, b Span) int {
	return cmp.Or(cmp.Compare(a.First, b.First), cmp.Compare(a.Last, b.Last))
}

// Union returns the layers that are in any of some spans.
func Union(spans []Span) (union Chain) {
	for _, span := range slices.SortedFunc(slices.Values(spans), compareSpans) {
		last := len(union) - 1
		if last >= 0 && span.First <= union[last].Last {
			union[last].Last = max(union[last].Last, span.Last)
		} else {
			union = append(union, span)
		}
	}
	return union
}

// Overlaps reports whether any layer of a span is in the chain.
func (c Chain) Overlaps(span Span) bool {
	i, _ := slices.BinarySearchFunc(c, span.First, func(s Span, l ids.Layer) int { return cmp.Compare(s.Last, l) })
	return i < len(c) && c[i].First <= span.Last
}

// Census says which layers of a volume a disk has at one instant.
type Census struct {
	Layers []ids.Layer
	// Drops changes whenever an object of the volume loses a layer. If two censuses of one
	// open disk agree on it, the disk had no layer between them that the second lacks.
	Drops    uint64
	Position JournalPosition
}

// CloseGaps closes some of a volume's DeadGaps. The proposer has seen that no disk has
// a block in them, or can get one. So no view shows anything else afterwards.
type CloseGaps struct {
	Volume ids.Volume
	Gaps   []Span
	// Seen says how far every disk had come by then. It is recorded with the change, so a
	// disk that goes back to a time when it had such blocks is no longer in sync.
	Seen RecordProgress
}

func (CloseGaps) since() Format { return SecondFormat }

func (c CloseGaps) apply(s *State) error {
	v, err := s.volume(c.Volume)
	if err != nil {
		return err
	}
	for disk := range s.Disks {
		_, seen := c.Seen.Positions[disk]
		if !seen || s.Progress[disk].Opened > c.Seen.Epoch {
			return refuse(Outdated, "%s was added or opened meanwhile", s.DescribeDisk(disk))
		}
	}
	c.Seen.record(s)

	gaps := map[Span]bool{}
	for _, gap := range c.Gaps {
		gaps[gap] = true
	}
	v.Chain = v.Chain.closing(gaps)
	v.Snapshots = slices.Clone(v.Snapshots)
	for i, old := range v.Snapshots {
		chain := old.Chain.closing(gaps)
		if len(chain) < len(old.Chain) {
			snap := *old
			snap.Chain = chain
			v.Snapshots[i] = &snap
		}
	}
	s.putVolume(v)
	return nil
}

// closing returns a copy of the chain without some gaps.
func (c Chain) closing(gaps map[Span]bool) (closed Chain) {
	for i, span := range c {
		if 0 < i && i < len(c)-1 && gaps[c.gapBelow(i)] {
			closed[len(closed)-1].Last = span.Last
		} else {
			closed = append(closed, span)
		}
	}
	return closed
}
