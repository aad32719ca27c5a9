package ids

import (
	"cmp"
	"fmt"
)

// Generation counts the times that a volume was taken by a writer.
type Generation uint64

// Version names one write to a volume. Two copies of an object that have the
// same version have the same contents. The zero Version precedes every write.
type Version struct {
	Generation Generation
	Seq        uint64
}

// Compare orders versions as their writes were made.
func (v Version) Compare(w Version) int {
	return cmp.Or(cmp.Compare(v.Generation, w.Generation), cmp.Compare(v.Seq, w.Seq))
}

// After reports whether v is later than w.
func (v Version) After(w Version) bool { return v.Compare(w) > 0 }

// Max returns the later of v and w.
func (v Version) Max(w Version) Version {
	if w.After(v) {
		return w
	}
	return v
}

// IsZero reports whether v names no write.
func (v Version) IsZero() bool { return v == Version{} }

func (v Version) String() string { return fmt.Sprintf("%d.%d", v.Generation, v.Seq) }
