package catalog

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Format is a level of all that a cluster stores and sends: commands, dumps,
// messages and files. A release reads every level up to its newest, and uses what
// a level has added only once State.Format has reached it.
type Format int

// The levels. One more is needed for whatever an older release would misread, or
// would drop from the catalog, such as a new field.
const (
	firstFormat Format = 1

	// SecondFormat adds the guards that need every node's part: see docs/operations.md.
	SecondFormat Format = 2
	// NewestFormat is the highest level that this release reads.
	NewestFormat = SecondFormat
)

// later is a command that the first format does not have.
type later interface{ since() Format }

func formatOf(c Command) Format {
	if l, ok := c.(later); ok {
		return l.since()
	}
	return firstFormat
}

// CheckReads refuses what has a format that is beyond f.
func (f Format) CheckReads(what string, format Format) error {
	if format < firstFormat || format > f {
		return fmt.Errorf("%s has format %d, and this release reads up to %d\nUpgrade Kelpie on this node.", what, format, f)
	}
	return nil
}

func (n Node) reads() Format { return max(n.Format, firstFormat) }

// raiseFormat moves to the highest level that every node reads, even those that
// are down. It never moves back, because that level may have been used.
func (s *State) raiseFormat() {
	var common Format
	for _, n := range s.Nodes {
		common = min(cmp.Or(common, n.reads()), n.reads())
	}
	s.Format = max(s.Format, common)
}

// checkInUse refuses a level that some node cannot read yet.
func (s *State) checkInUse(format Format) error {
	if format <= s.Format {
		return nil
	}
	var behind []string
	for _, id := range slices.Sorted(maps.Keys(s.Nodes)) {
		if n := s.Nodes[id]; n.reads() < format {
			behind = append(behind, n.Name)
		}
	}
	return refuse(Conflict, "that needs format %d, and the cluster uses format %d\nUpgrade or remove these nodes first: %s",
		format, s.Format, strings.Join(behind, ", "))
}
