package catalog

import (
	"github.com/kelpie/kelpie/internal/ids"
)

// Load is an import or a restore that is under way. Until it finishes, only its
// client can open the volume; if that goes away, the load is undone.
type Load struct {
	Client ClientID
	// Base is the snapshot that the volume was equal to, or 0 if it is new. A
	// new volume does not have its name yet.
	Base ids.Layer `json:",omitempty"`
}

// BeginImport makes a volume for a load. Its size is the largest, until FinishLoad.
type BeginImport struct {
	Create CreateVolume
	Client ClientID
}

func (c BeginImport) apply(s *State) error {
	v, err := s.newVolume(c.Create)
	if err != nil {
		return err
	}
	v.Size, v.Load = MaxVolumeSize, &Load{Client: c.Client}
	s.putVolume(v)
	return nil
}

// BeginRestore starts a load on top of a snapshot. The proposer has seen, under
// Generation and with no writer, that the volume is equal to it.
type BeginRestore struct {
	Base       Ref
	Generation ids.Generation
	Client     ClientID
}

func (c BeginRestore) apply(s *State) error {
	v, snap, err := s.snapshot(c.Base)
	if err != nil {
		return err
	}
	if v.Generation != c.Generation {
		return refuse(Outdated, "volume %q changed hands meanwhile", v.Name)
	}
	// A volume that still lies straight on its base keeps its top layer. Its chain
	// would otherwise gain a span with every restore, and so would each snapshot.
	view := v.View
	if !v.liesOn(snap.View) {
		view = s.above(snap.View)
	}
	if err := s.reset(v, view); err != nil {
		return err
	}
	v = *s.Volume(v.ID)
	v.Size, v.Load = MaxVolumeSize, &Load{c.Client, c.Base.Layer}
	s.putVolume(v)
	return nil
}

// liesOn reports whether base is the latest snapshot, and has not been rolled back
// to or from.
func (v *Volume) liesOn(base View) bool {
	return v.Snapshots[len(v.Snapshots)-1].Top() == base.Top() && v.Chain[len(v.Chain)-1].First <= base.Top() && v.Origin == base.Origin
}

// FinishLoad shows a loaded volume, and takes a snapshot of it if Label is set.
// The volume reads as zeros past Size, where a larger base had data too.
type FinishLoad struct {
	Volume ids.Volume
	Client ClientID
	Size   int64
	Label  *Label `json:",omitempty"`
}

func (c FinishLoad) apply(s *State) error {
	v, err := s.loading(c.Volume, c.Client)
	if err != nil {
		return err
	}
	if err := s.checkAtRest(&v); err != nil {
		return err
	}
	if v.Load.Base == 0 {
		if err := s.checkNewName(v.Name); err != nil {
			return err
		}
	}
	if err := CheckSize(c.Size); err != nil {
		return err
	}
	v.Size, v.Load = c.Size, nil
	if c.Label != nil {
		return s.freeze(v, *c.Label)
	}
	s.putVolume(v)
	return nil
}

// AbortLoad deletes a volume that was being imported, or returns one that was being
// restored to its base. The client, which may yet be running, can write no more.
type AbortLoad struct {
	Volume ids.Volume
	Client ClientID
}

func (c AbortLoad) apply(s *State) error {
	v, err := s.loading(c.Volume, c.Client)
	if err != nil {
		return err
	}
	if base := v.Load.Base; base != 0 {
		v.Load, v.Lapsed = nil, c.Client
		return s.reset(v, s.above(v.Snapshot(base).View))
	}
	v.Deleted = true
	s.putOrDrop(v)
	return nil
}

func (s *State) loading(id ids.Volume, client ClientID) (Volume, error) {
	if v := s.Volume(id); v != nil && v.Load != nil && v.Load.Client == client {
		return *v, nil
	}
	return Volume{}, refuse(NotFound, "the transfer was given up after it fell silent\nStart it again.")
}

// CheckLoaded refuses a volume that is being restored.
func (v *Volume) CheckLoaded() error {
	if v.Load != nil {
		return refuse(Conflict, "volume %q is receiving a snapshot\nWait for that to end.", v.Name)
	}
	return nil
}
