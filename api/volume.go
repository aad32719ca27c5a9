package api

import (
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/units"
)

// VolumeName names a volume.
type VolumeName struct {
	Name string `json:"name"`
}

// NewVolume asks for an empty volume.
type NewVolume struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	Scheme
}

// Rename gives a volume another name.
type Rename struct {
	Name    string `json:"name"`
	NewName string `json:"new_name"`
}

// Resize gives a volume another size.
type Resize struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	// Relative adds SizeBytes to the present size.
	Relative bool `json:"relative,omitempty"`
	// Shrink allows a smaller size, which is otherwise refused as Unconfirmed.
	Shrink bool `json:"shrink,omitempty"`
}

// Reconnect names a volume, and a libvirt domain that uses it.
type Reconnect struct {
	Name       string `json:"name"`
	DomainUUID string `json:"domain_uuid"`
}

// Volume describes a volume.
type Volume struct {
	Name      string `json:"name"`
	SizeBytes int64  `json:"size_bytes"`
	ID        uint64 `json:"id"`
	Policy    string `json:"policy"`
	Scheme
	Created time.Time `json:"created"`
	// Unnamed is set on a volume that commands and clients cannot name.
	Unnamed Unnamed `json:"unnamed,omitempty"`
	// Parent is nil unless the volume is a clone.
	Parent        *Parent `json:"parent"`
	SnapshotCount int     `json:"snapshot_count"`
	CloneCount    int     `json:"clone_count"`
	// StoredBytes counts every copy or shard on the nodes that answered. UsedBytes is
	// the data alone: an estimate, while a node is down or data is moving.
	// Both include the volume's snapshots, and leave out its parent.
	UsedBytes   int64  `json:"used_bytes"`
	StoredBytes int64  `json:"stored_bytes"`
	Limits      Limits `json:"limits"`
	// Writer is nil unless a client holds the volume.
	Writer *User `json:"writer"`
	// URIs reach the volume through the node that answered.
	URIs []string `json:"uris"`
}

// Unnamed says why a volume that takes space has no name of its own.
type Unnamed string

// The reasons.
const (
	Deleted   Unnamed = "deleted"   // Its clones still read from it.
	Importing Unnamed = "importing" // It gets its name when the import ends.
)

// Qualify adds the reason, if there is one, to the volume's name.
func (u Unnamed) Qualify(name string) string {
	if u == "" {
		return name
	}
	return fmt.Sprintf("%s (%s)", name, u)
}

// VolumeInfo is all that is known of one volume.
type VolumeInfo struct {
	Volume
	Generation uint64 `json:"generation"`
	// Clients have the volume open, to read or to write.
	Clients []User `json:"clients"`
	// NBDSocket is that of the node that answered, as an absolute path.
	NBDSocket string `json:"nbd_socket"`
	// Unvouched ranges lost every in-sync copy: they may be stale.
	Unvouched Ranges `json:"unvouched"`
	// InheritedUnvouched has those of the volumes that a clone reads from.
	InheritedUnvouched []VolumeRanges `json:"inherited_unvouched"`
	Snapshots          []Snapshot     `json:"snapshots"`
	// Clones read from one of its snapshots, which may have been deleted.
	Clones []string `json:"clones"`
}

// User is an NBD client, and the node that it is connected to.
type User struct {
	Client string `json:"client"`
	Node   string `json:"node"`
}

func (u User) String() string { return fmt.Sprintf("%s on node %s", u.Client, u.Node) }

// Release is the outcome of fencing a volume's writer.
type Release struct {
	// Fenced is nil if the volume had no writer.
	Fenced *User `json:"fenced"`
	// Settled is false if the copies have yet to agree on the last writes.
	Settled bool `json:"settled"`
}

// Range is a run of bytes in a volume.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Ranges are parts of a volume, in order, and none touching the next.
type Ranges struct {
	Ranges []Range `json:"ranges"`
	// Bytes counts them all, even if the list had to be Truncated.
	Bytes     int64 `json:"bytes"`
	Truncated bool  `json:"truncated"`
}

// String gives the first few ranges, with exact offsets.
func (r Ranges) String() string {
	var each []string
	for _, part := range r.Ranges {
		each = append(each, fmt.Sprintf("%s at offset %d", units.Size(part.Length), part.Offset))
	}
	switch {
	case r.Truncated:
		return fmt.Sprintf("%s in all, in more ranges than can be listed: %s", units.Size(r.Bytes), units.List(each))
	case len(each) > 1:
		return fmt.Sprintf("%s in all: %s", units.Size(r.Bytes), units.List(each))
	default:
		return units.List(each)
	}
}

// VolumeRanges are Ranges of the named volume.
type VolumeRanges struct {
	Volume  string  `json:"volume"`
	Unnamed Unnamed `json:"unnamed,omitempty"`
	Ranges
	// Coded says that the volume has an erasure code.
	Coded bool `json:"coded,omitempty"`
	// Clones, and clones of clones, show the ranges unless they have written them.
	Clones []string `json:"clones,omitempty"`
}

// Subject names the volume in a sentence.
func (v VolumeRanges) Subject() string { return v.Unnamed.Qualify(fmt.Sprintf("volume %q", v.Volume)) }

func (v VolumeRanges) String() string {
	if len(v.Clones) == 0 {
		return v.Ranges.String()
	}
	return fmt.Sprintf("%v, which its clones may show too (%s)", v.Ranges, units.List(v.Clones))
}
