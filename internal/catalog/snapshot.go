package catalog

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// SnapshotID identifies a snapshot's contents, in every cluster that it is sent to.
// It is random.
type SnapshotID string

// Label is what a snapshot keeps when it is sent to another cluster.
type Label struct {
	Name    string
	ID      SnapshotID
	Created time.Time
}

// Snapshot is a volume as it was at one moment. Its view never changes.
type Snapshot struct {
	Label
	View
	// Holders counts the views that have this snapshot as their origin.
	Holders int `json:",omitempty"`
	// Deleted is set on one that is kept only for its holders.
	Deleted bool `json:",omitempty"`
}

func (v *Volume) find(layer ids.Layer) (int, bool) {
	return slices.BinarySearchFunc(v.Snapshots, layer, func(s *Snapshot, l ids.Layer) int { return cmp.Compare(s.Top(), l) })
}

// Snapshot returns the snapshot whose top is this layer, or nil.
func (v *Volume) Snapshot(layer ids.Layer) *Snapshot {
	if i, ok := v.find(layer); ok {
		return v.Snapshots[i]
	}
	return nil
}

// SnapshotNamed returns the volume's snapshot with this name, or a refusal.
func (v *Volume) SnapshotNamed(name string) (*Snapshot, error) {
	for _, snap := range v.Snapshots {
		if snap.Name == name && !snap.Deleted {
			return snap, nil
		}
	}
	return nil, refuse(NotFound, "volume %q has no snapshot named %q\nSee: kelpie snapshot list %s", v.Name, name, v.Name)
}

// Resolve looks up NAME or NAME@SNAP.
func (s *State) Resolve(name string) (Ref, error) {
	volume, snapshot, frozen := strings.Cut(name, "@")
	v, err := s.VolumeNamed(volume)
	if err != nil {
		return Ref{}, err
	}
	if !frozen {
		return Ref{Volume: v.ID}, nil
	}
	snap, err := v.SnapshotNamed(snapshot)
	if err != nil {
		return Ref{}, err
	}
	return Ref{v.ID, snap.Top()}, nil
}

// snapshot returns a snapshot that has not been deleted, and its volume.
func (s *State) snapshot(ref Ref) (Volume, Snapshot, error) {
	v, err := s.liveVolume(ref.Volume)
	if err != nil {
		return v, Snapshot{}, err
	}
	if snap := v.Snapshot(ref.Layer); snap != nil && !snap.Deleted {
		return v, *snap, nil
	}
	return v, Snapshot{}, refuse(NotFound, "the snapshot was deleted")
}

// CheckNewSnapshot refuses a snapshot that the volume cannot have.
func (v *Volume) CheckNewSnapshot(name string) error {
	if _, err := v.SnapshotNamed(name); err == nil {
		return refuse(Conflict, "volume %q already has a snapshot named %q", v.Name, name)
	}
	if count(v.Snapshots, func(s *Snapshot) bool { return !s.Deleted }) >= MaxSnapshots {
		return refuse(Conflict, "volume %q is at the limit of %d snapshots\nDelete some first.", v.Name, MaxSnapshots)
	}
	return CheckName("snapshot", name)
}

// freeze makes a snapshot of a volume, and starts a new top layer.
func (s *State) freeze(v Volume, label Label) error {
	if err := v.CheckNewSnapshot(label.Name); err != nil {
		return err
	}
	v.Snapshots = plus(v.Snapshots, &Snapshot{Label: label, View: v.View})
	v.Chain = slices.Clone(v.Chain)
	v.Chain[len(v.Chain)-1].Last = s.newLayer()
	v.Layered = true
	s.putVolume(v)
	s.hold(v.Origin, +1)
	return nil
}

// Turn numbers the pauses that a volume's writer makes for snapshots. A writer
// that has paused for one turn goes on only when the catalog shows a later one.
type Turn uint64

// Pause identifies the moment at which a volume is frozen. If it has a writer,
// that has settled the volume and is paused for Turn.
type Pause struct {
	Volume     ids.Volume
	Generation ids.Generation
	Turn       Turn
}

// Pause returns the volume's next pause.
func (v *Volume) Pause() Pause { return Pause{v.ID, v.Generation, v.Turn} }

// Freeze takes snapshots of some volumes, all at one instant.
type Freeze struct{ Parts []FreezePart }

// FreezePart is one volume's snapshot.
type FreezePart struct {
	Pause Pause
	Label Label
}

func (c Freeze) apply(s *State) error {
	for _, part := range c.Parts {
		v, err := s.liveVolume(part.Pause.Volume)
		if err != nil {
			return err
		}
		if v.Pause() != part.Pause || v.Writer == nil && v.Settled < v.Generation {
			return refuse(Outdated, "volume %q changed meanwhile", v.Name)
		}
		if err := s.freeze(v, part.Label); err != nil {
			return err
		}
	}
	for _, part := range c.Parts {
		if err := (Resume{part.Pause}).apply(s); err != nil {
			return err
		}
	}
	return nil
}

// Resume ends a pause, so that no Freeze can rely on it any more.
type Resume struct{ Pause Pause }

func (c Resume) apply(s *State) error {
	if v := s.Volume(c.Pause.Volume); v != nil && v.Turn == c.Pause.Turn {
		next := *v
		next.Turn++
		s.putVolume(next)
	}
	return nil
}

// DeleteSnapshot deletes a snapshot. Its clones are not affected.
type DeleteSnapshot struct{ Snapshot Ref }

func (c DeleteSnapshot) apply(s *State) error {
	v, snap, err := s.snapshot(c.Snapshot)
	if err != nil {
		return err
	}
	snap.Deleted = true
	s.putSnapshot(v, snap)
	return nil
}

// Rollback returns a volume to one of its snapshots, and keeps all the others.
type Rollback struct{ Snapshot Ref }

func (c Rollback) apply(s *State) error {
	v, snap, err := s.snapshot(c.Snapshot)
	if err != nil {
		return err
	}
	return s.reset(v, s.above(snap.View))
}

// reset gives a volume that is at rest a view, under a new generation.
func (s *State) reset(v Volume, to View) error {
	if err := s.checkAtRest(&v); err != nil {
		return err
	}
	old := v.Origin
	// A client that was cut off remembers contents that are now gone.
	v = v.displacing()
	v.View, v.Pruned, v.Reset = to, s.Epoch, s.Epoch
	v.Generation++
	v.Settled = v.Generation
	s.putVolume(v)
	s.hold(v.Origin, +1)
	s.hold(old, -1)
	return nil
}

// checkAtRest refuses a volume that has a writer or is still being settled.
func (s *State) checkAtRest(v *Volume) error {
	if err := s.CheckUnclaimed(v); err != nil {
		return err
	}
	if v.Settled < v.Generation {
		return refuse(Outdated, "volume %q is still being settled after its last writer\nSee: kelpie status", v.Name)
	}
	return nil
}
