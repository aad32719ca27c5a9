package catalog

import (
	"cmp"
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
	Created time.Time
	Policy  ids.Policy
	// Groups is how many groups the policy has, or 0 for ids.GroupsPerPolicy.
	Groups int `json:",omitempty"`
	View
	Limits Limits `json:",omitzero"`

	// Snapshots are in the order that they were taken.
	Snapshots []*Snapshot `json:",omitempty"`
	Turn      Turn        `json:",omitempty"`
	// Layered is set once anything has lain under the top layer. A trim must
	// then store zeros, where it could otherwise leave blocks absent.
	Layered bool `json:",omitempty"`
	// Pruned is when a view of the volume last ceased to exist.
	Pruned ids.Epoch `json:",omitempty"`
	// Reset is when it was last rolled back, or a restore began or was undone.
	Reset ids.Epoch `json:",omitempty"`
	// Deleted is set on a volume that is kept only for the clones of its snapshots.
	Deleted bool  `json:",omitempty"`
	Load    *Load `json:",omitempty"`

	// Generation is the only one whose writes the disks accept.
	Generation ids.Generation `json:",omitempty"`
	// Settled is the last generation whose writes are on all copies or none.
	Settled ids.Generation `json:",omitempty"`
	// Writer holds the volume now, if anyone does.
	Writer *Writer `json:",omitempty"`
	// LastWriter is the last that held it, other than for an errand.
	LastWriter Writer `json:",omitzero"`
	// Heir is the last claim made. If it lapsed, its gateway may renew it.
	Heir ClaimID `json:",omitempty"`
	// Lapsed is the client that last lost the volume without closing it. It
	// may go on writing unless another client takes the volume first.
	Lapsed ClientID `json:",omitempty"`
	// Displaced clients may not write again.
	Displaced []ClientID `json:",omitempty"`
}

// Group returns the group of one of the volume's objects.
func (v *Volume) Group(i ids.Index) ids.Group {
	return ids.GroupOf(v.Policy, v.GroupCount(), v.ID, i)
}

// GroupCount returns how many groups the volume's policy has.
func (v *Volume) GroupCount() int { return cmp.Or(v.Groups, ids.GroupsPerPolicy) }

func (s *State) volume(id ids.Volume) (Volume, error) {
	v := s.Volume(id)
	if v == nil {
		return Volume{}, refuse(NotFound, "the volume was deleted")
	}
	return *v, nil
}

// liveVolume returns a volume that users may change.
func (s *State) liveVolume(id ids.Volume) (Volume, error) {
	v, err := s.volume(id)
	if err == nil && v.Deleted {
		err = refuse(NotFound, "the volume was deleted")
	}
	if err == nil {
		err = v.CheckLoaded()
	}
	return v, err
}

// named reports whether the volume can be found by its name.
func (v *Volume) named() bool { return !v.Deleted && (v.Load == nil || v.Load.Base != 0) }

func (s *State) putVolume(v Volume) {
	s.volumes.Set(v.ID, &v)
	if v.named() {
		s.names.Set(v.Name, v.ID)
	}
	if v.Settled < v.Generation || v.Load != nil {
		s.busy.Set(v.ID, &v)
	} else {
		s.busy.Delete(v.ID)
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
	c.Homes, err = s.NewHomes(scheme)
	return c, err
}

// NewHomes places the groups of a new policy, on abandoned disks too if it must.
func (s *State) NewHomes(scheme Scheme) ([][]ids.Disk, error) {
	homes, err := placement.Place(scheme.ID(), s.groupsOfNewPolicy(), scheme.Width(), s.Placeable(false), nil)
	if few := new(placement.ZonesError); errors.As(err, &few) {
		return placement.Place(scheme.ID(), s.groupsOfNewPolicy(), scheme.Width(), s.Placeable(true), nil)
	}
	return homes, err
}

func (c CreateVolume) check(s *State) error {
	if err := s.checkNewName(c.Name); err != nil {
		return err
	}
	if err := cmp.Or(CheckSize(c.Size), c.Scheme.Check()); err != nil {
		return err
	}
	switch zones := s.Zones(); {
	case s.volumes.Len() >= MaxVolumes:
		return refuse(Conflict, "the cluster is at its limit of %d volumes", MaxVolumes)
	case zones < c.Scheme.Width():
		advice := "Add nodes."
		if zones > 0 {
			advice = fmt.Sprintf("Add nodes, or use %s.", c.Scheme.within(zones))
		}
		return refuse(Conflict, "cannot create %q with %v: it needs %d zones and the cluster has %d\n%s",
			c.Name, c.Scheme, c.Scheme.Width(), zones, advice)
	}
	return nil
}

func (c CreateVolume) apply(s *State) error {
	v, err := s.newVolume(c)
	if err == nil {
		s.putVolume(v)
	}
	return err
}

// newVolume returns a volume for the caller to store.
func (s *State) newVolume(c CreateVolume) (v Volume, err error) {
	if err := c.check(s); err != nil {
		return v, err
	}
	p := s.Policies[c.Scheme.ID()]
	if p == nil {
		if p, err = s.newPolicy(c.Scheme, c.Homes); err != nil {
			return v, err
		}
	}
	s.countVolume(*p, +1)
	s.LastVolume++
	v = Volume{ID: s.LastVolume, Name: c.Name, Created: c.Created, Policy: p.ID(), View: s.above(View{Size: c.Size})}
	if len(p.Groups) != ids.GroupsPerPolicy {
		v.Groups = len(p.Groups)
	}
	return v, nil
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
	v, err := s.liveVolume(c.Volume)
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
	v, err := s.liveVolume(c.Volume)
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

// DeleteVolume deletes a volume and its snapshots. Each disk then drops what no
// clone needs.
type DeleteVolume struct{ Volume ids.Volume }

func (c DeleteVolume) apply(s *State) error {
	v, err := s.liveVolume(c.Volume)
	if err != nil {
		return err
	}
	if err := s.CheckUnclaimed(&v); err != nil {
		return err
	}
	s.names.Delete(v.Name)
	released, snapshots := []Ref{v.Origin}, v.Snapshots
	v.Deleted, v.Origin, v.Snapshots, v.Pruned = true, Ref{}, nil, s.Epoch
	for _, snap := range snapshots {
		if kept := *snap; kept.Holders > 0 {
			kept.Deleted = true
			v.Snapshots = append(v.Snapshots, &kept)
		} else {
			released = append(released, snap.Origin)
		}
	}
	s.putOrDrop(v)
	for _, origin := range released {
		s.hold(origin, -1)
	}
	return nil
}
