package catalog

import (
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// Clone makes volumes that start as a snapshot, with its volume's limits. Use
// State.NewClones to fill it in.
type Clone struct {
	Origin  Ref
	Names   []string
	Created time.Time
	Scheme  Scheme
	// Homes places the groups, if the clones are the first of their policy.
	Homes [][]ids.Disk `json:",omitempty"`
}

// NewClones returns the command that makes clones in this state.
func (s *State) NewClones(origin Ref, names []string, scheme Scheme, now time.Time) (Clone, error) {
	_, snap, err := s.snapshot(origin)
	if err != nil {
		return Clone{}, err
	}
	if len(names) == 0 {
		return Clone{}, refuse(Invalid, "no clone was named")
	}
	first, err := s.NewVolume(names[0], snap.Size, scheme, now)
	return Clone{origin, names, first.Created, scheme, first.Homes}, err
}

func (c Clone) apply(s *State) error {
	parent, snap, err := s.snapshot(c.Origin)
	if err != nil {
		return err
	}
	if s.Depth(&snap.View) >= MaxCloneDepth {
		return refuse(Conflict, "a clone of it would be over the limit of %d clones deep\n"+
			"Flatten the volume, and clone a new snapshot of it.", MaxCloneDepth)
	}
	for _, name := range c.Names {
		v, err := s.newVolume(CreateVolume{name, snap.Size, c.Created, c.Scheme, c.Homes})
		if err != nil {
			return err
		}
		v.Origin, v.Layered, v.Limits = c.Origin, true, parent.Limits
		s.putVolume(v)
	}
	s.hold(c.Origin, len(c.Names))
	return nil
}

// Flatten parts a clone from its origin, whose data it has copied. The snapshots
// that it already has keep theirs.
type Flatten struct {
	Volume ids.Volume
	// Top is the layer that was on top when the copying began.
	Top ids.Layer
}

func (c Flatten) apply(s *State) error {
	v, err := s.liveVolume(c.Volume)
	if err != nil {
		return err
	}
	if c.Top < v.Chain[len(v.Chain)-1].First {
		return refuse(Conflict, "volume %q was rolled back meanwhile\nFlatten it again.", v.Name)
	}
	old := v.Origin
	v.Origin = Ref{}
	s.putVolume(v)
	s.hold(old, -1)
	return nil
}
