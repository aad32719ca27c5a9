package api

import "time"

// SnapshotName names a snapshot.
type SnapshotName struct {
	Volume string `json:"volume"`
	Name   string `json:"name"`
}

// String returns NAME@SNAP, which is also the snapshot's NBD export.
func (n SnapshotName) String() string { return n.Volume + "@" + n.Name }

// NewSnapshots asks for snapshots of different volumes, all at one instant.
type NewSnapshots struct {
	Snapshots []SnapshotName `json:"snapshots"`
	// DomainUUID, if set, refuses a name by which that domain's QEMU, on this node's
	// socket, has opened another volume.
	DomainUUID string `json:"domain_uuid,omitempty"`
}

// Snapshot describes a snapshot.
type Snapshot struct {
	SnapshotName
	// ID is the same in every cluster that the snapshot was sent to.
	ID        string    `json:"id"`
	SizeBytes int64     `json:"size_bytes"`
	Created   time.Time `json:"created"`
	// Parent is nil unless the volume was a clone when the snapshot was taken.
	Parent *Parent `json:"parent"`
	// Clones read from it. A flattened one is there as the snapshots that still do.
	Clones []string `json:"clones"`
	// URIs reach the snapshot through the node that answered.
	URIs []string `json:"uris"`
}

// Parent is the snapshot that a clone reads what it has not written from.
type Parent struct {
	SnapshotName
	// Deleted is set if it is kept only for its clones. Its name may be in use again.
	Deleted bool `json:"deleted"`
}

func (p Parent) String() string {
	if p.Deleted {
		return Deleted.Qualify(p.SnapshotName.String())
	}
	return p.SnapshotName.String()
}

// MaxFleet is the most clones of one request. It keeps their entry in the catalog's
// log to about a megabyte.
const MaxFleet = 10_000

// NewClones asks for volumes that start as a snapshot: all of them, or none.
type NewClones struct {
	Parent SnapshotName `json:"parent"`
	Name   string       `json:"name"`
	// Count, unless 0, asks for a fleet: Name-1, Name-2 and so on.
	Count int `json:"count,omitempty"`
	// Scheme, unless given, is that of the parent's volume.
	Scheme
}

// Progress counts the objects that some work has dealt with.
type Progress struct {
	Done  int `json:"done"`
	Total int `json:"total"`
}

// Flattened is the outcome of parting a clone from its parent.
type Flattened struct {
	// FormerParent is nil if the volume had none, so that nothing was done.
	FormerParent *Parent `json:"former_parent"`
	// Snapshots of the volume, taken before, still have a parent.
	Snapshots []string `json:"snapshots_with_parent"`
}

// Comparison asks how two snapshots of a volume differ.
type Comparison struct {
	Volume string `json:"volume"`
	Old    string `json:"old"`
	// New, if empty, is the volume as it is now.
	New string `json:"new,omitempty"`
}

// Change is a range that was written between two snapshots.
type Change struct {
	Range
	// Zero is set if it reads as zeros in the new one.
	Zero bool `json:"zero"`
}

// Difference sums up the changes between two snapshots.
type Difference struct {
	Ranges int64 `json:"range_count"`
	// Bytes counts all ranges, and ZeroBytes those that are Zero.
	Bytes     int64 `json:"bytes"`
	ZeroBytes int64 `json:"zero_bytes"`
}
