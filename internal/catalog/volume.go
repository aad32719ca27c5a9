package catalog

import (
	"errors"
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/placement"
)

// Volume is one virtual disk.
type Volume struct {
	ID      ids.Volume
	Name    string
	Size    int64
	Created time.Time
	Policy  ids.Policy
	// Layer is the top layer, which takes the writes.
	Layer ids.Layer

	// Generation is the only one whose writes the disks accept.
	Generation ids.Generation `json:",omitempty"`
	// Settled is the last generation whose writes are on all copies or none.
	Settled ids.Generation `json:",omitempty"`
	// Writer holds the volume now, if anyone does.
	Writer *Writer `json:",omitempty"`
	// Heir is the last claim made. If it lapsed, its gateway may renew it.
	Heir ClaimID `json:",omitempty"`
	// Lapsed is the client that last lost the volume without closing it. It
	// may go on writing unless another client takes the volume first.
	Lapsed ClientID `json:",omitempty"`
	// Displaced clients may not write again.
	Displaced []ClientID `json:",omitempty"`
}

// Objects returns how many objects the volume spans.
func (v *Volume) Objects() ids.Index {
	return ids.Index((v.Size + ids.ObjectSize - 1) / ids.ObjectSize)
}

// Group returns the group of one of the volume's objects.
func (v *Volume) Group(i ids.Index) ids.Group { return ids.GroupOf(v.Policy, v.ID, i) }

func (s *State) volume(id ids.Volume) (Volume, error) {
	v := s.Volume(id)
	if v == nil {
		return Volume{}, refuse(NotFound, "the volume was deleted")
	}
	return *v, nil
}

func (s *State) putVolume(v Volume) {
	s.volumes.Set(v.ID, &v)
	s.names.Set(v.Name, v.ID)
	if v.Settled < v.Generation {
		s.unsettled.Set(v.ID, &v)
	} else {
		s.unsettled.Delete(v.ID)
	}
}

func (s *State) checkNewName(name string) error {
	if _, taken := s.names.Get(name); taken {
		return refuse(Conflict, "a volume named %q already exists", name)
	}
	return CheckName("volume", name)
}

// CreateVolume makes an empty volume. Use State.NewVolume to fill it in.
type CreateVolume struct {
	Name    string
	Size    int64
	Created time.Time
	Scheme  Scheme
	// Homes places the groups, if the volume is the first of its policy.
	Homes [][]ids.Disk `json:",omitempty"`
}

// NewVolume returns the command that creates a volume in this state.
func (s *State) NewVolume(name string, size int64, scheme Scheme, now time.Time) (CreateVolume, error) {
	c := CreateVolume{Name: name, Size: size, Created: now.UTC(), Scheme: scheme}
	err := c.check(s)
	if err != nil || s.Policies[scheme.ID()] != nil {
		return c, err
	}
	c.Homes, err = placement.Place(scheme.ID(), scheme.Width(), s.Placeable(false), nil)
	if few := new(placement.ZonesError); errors.As(err, &few) {
		c.Homes, err = placement.Place(scheme.ID(), scheme.Width(), s.Placeable(true), nil)
	}
	return c, err
}

func (c CreateVolume) check(s *State) error {
	if err := s.checkNewName(c.Name); err != nil {
		return err
	}
	if err := CheckSize(c.Size); err != nil {
		return err
	}
	switch zones := s.Zones(); {
	case c.Scheme.Copies < 1 || c.Scheme.Copies > MaxCopies:
		return refuse(Invalid, "a volume can have 1 to %d copies, not %d", MaxCopies, c.Scheme.Copies)
	case s.volumes.Len() >= MaxVolumes:
		return refuse(Conflict, "the cluster is at its limit of %d volumes", MaxVolumes)
	case zones < c.Scheme.Width():
		advice := "Add nodes."
		if zones > 0 {
			advice = fmt.Sprintf("Add nodes, or use --copies %d.", zones)
		}
		return refuse(Conflict, "cannot create %q with %v: it needs %d zones and the cluster has %d\n%s",
			c.Name, c.Scheme, c.Scheme.Width(), zones, advice)
	}
	return nil
}

func (c CreateVolume) apply(s *State) (err error) {
	if err := c.check(s); err != nil {
		return err
	}
	p := s.Policies[c.Scheme.ID()]
	if p == nil {
		if p, err = s.newPolicy(c.Scheme, c.Homes); err != nil {
			return err
		}
	}
	s.countVolume(*p, +1)
	s.LastVolume++
	s.LastLayer++
	s.putVolume(Volume{ID: s.LastVolume, Name: c.Name, Size: c.Size, Created: c.Created, Policy: p.ID(), Layer: s.LastLayer})
	return nil
}

func (s *State) countVolume(p Policy, change int) {
	if p.Volumes += change; p.Volumes == 0 {
		s.Policies = without(s.Policies, p.ID())
	} else {
		s.Policies = with(s.Policies, p.ID(), &p)
	}
}

// RenameVolume changes a volume's name. Its clients stay connected.
type RenameVolume struct {
	Volume ids.Volume
	Name   string
}

func (c RenameVolume) apply(s *State) error {
	v, err := s.volume(c.Volume)
	if err != nil {
		return err
	}
	if err := s.checkNewName(c.Name); err != nil {
		return err
	}
	s.names.Delete(v.Name)
	v.Name = c.Name
	s.putVolume(v)
	return nil
}

// ResizeVolume changes a volume's size. Only its writer may shrink it, having
// first trimmed the tail, so that growing it again shows zeros.
type ResizeVolume struct {
	Volume ids.Volume
	Size   int64
	// For a shrink: the size that the tail was trimmed up to, and by whom.
	From       int64          `json:",omitempty"`
	Generation ids.Generation `json:",omitempty"`
}

func (c ResizeVolume) apply(s *State) error {
	v, err := s.volume(c.Volume)
	if err != nil {
		return err
	}
	if c.Size < v.Size && (v.Writer == nil || v.Generation != c.Generation || v.Size != c.From) {
		return refuse(Outdated, "volume %q changed meanwhile\nTry again.", v.Name)
	}
	v.Size = c.Size
	s.putVolume(v)
	return CheckSize(c.Size)
}

// DeleteVolume deletes a volume. Each disk then drops its objects.
type DeleteVolume struct{ Volume ids.Volume }

func (c DeleteVolume) apply(s *State) error {
	v, err := s.volume(c.Volume)
	if err != nil {
		return err
	}
	if err := s.CheckUnclaimed(&v); err != nil {
		return err
	}
	s.volumes.Delete(v.ID)
	s.names.Delete(v.Name)
	s.unsettled.Delete(v.ID)
	s.countVolume(*s.Policies[v.Policy], -1)
	return nil
}
