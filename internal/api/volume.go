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
	Copies    int    `json:"copies"`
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

// Volume describes a volume.
type Volume struct {
	Name      string    `json:"name"`
	SizeBytes int64     `json:"size_bytes"`
	ID        uint64    `json:"id"`
	Policy    string    `json:"policy"`
	Copies    int       `json:"copies"`
	Created   time.Time `json:"created"`
	// StoredBytes counts every copy on the nodes that answered. UsedBytes is
	// one copy's worth: an estimate, while a node is down or data is moving.
	UsedBytes   int64 `json:"used_bytes"`
	StoredBytes int64 `json:"stored_bytes"`
	// Writer is nil unless a client holds the volume.
	Writer *User `json:"writer"`
	// URIs reach the volume through the node that answered.
	URIs []string `json:"uris"`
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
	Volume string `json:"volume"`
	Ranges
}
