package catalog

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/ids"
)

// Scheme says how a policy keeps data: as copies, or else in an erasure code.
type Scheme struct {
	Copies int `json:",omitempty"`
	// A code has K shards of data and M of parity. Its matrix is Cauchy's, or
	// else Vandermonde's.
	K      int  `json:",omitempty"`
	M      int  `json:",omitempty"`
	Cauchy bool `json:",omitempty"`
}

// Coded reports whether the scheme is an erasure code.
func (s Scheme) Coded() bool { return s.K != 0 || s.M != 0 }

// ID returns the id of the policy with this scheme. It is part of the stored format.
func (s Scheme) ID() ids.Policy {
	id := s.Copies | s.M<<4 | s.K<<8
	if s.Cauchy {
		id |= 1 << 13
	}
	return ids.Policy(id)
}

// SchemeOf returns the scheme whose ID is id.
func SchemeOf(id ids.Policy) Scheme {
	n := int(id)
	return Scheme{Copies: n & 0xf, M: n >> 4 & 0xf, K: n >> 8 & 0x1f, Cauchy: n>>13&1 == 1}
}

// Width returns how many disks a group should have.
func (s Scheme) Width() int { return s.Copies + s.K + s.M }

// Needed returns how many of them the data can be read from.
func (s Scheme) Needed() int { return max(s.K, 1) }

// Minimum returns the worth below which an in-sync set is never made to shrink: half
// of the copies, rounded up, or one shard more than is needed if two can be spared.
func (s Scheme) Minimum() int {
	if s.Coded() {
		return s.K + min(s.M-1, 1)
	}
	return (s.Copies + 1) / 2
}

func (s Scheme) String() string {
	switch {
	case s.Cauchy:
		return fmt.Sprintf("%d+%d Cauchy coding", s.K, s.M)
	case s.Coded():
		return fmt.Sprintf("%d+%d coding", s.K, s.M)
	case s.Copies == 1:
		return "1 copy"
	}
	return fmt.Sprintf("%d copies", s.Copies)
}

// Parts names what each disk of a group holds.
func (s Scheme) Parts() string {
	if s.Coded() {
		return "shards"
	}
	return "copies"
}

// PartsOf is Parts for some volumes, whose schemes may differ.
func (s *State) PartsOf(volumes []*Volume) string {
	parts := map[string]bool{}
	for _, v := range volumes {
		parts[s.Policies[v.Policy].Parts()] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(parts)), " or ")
}

// Check refuses a scheme that no cluster can have.
func (s Scheme) Check() error {
	switch {
	case !s.Coded() && s.Cauchy:
		return refuse(Invalid, "only an erasure code has a matrix")
	case !s.Coded() && (s.Copies < 1 || s.Copies > MaxCopies):
		return refuse(Invalid, "a volume can have 1 to %d copies, not %d", MaxCopies, s.Copies)
	case s.Coded() && s.Copies != 0:
		return refuse(Invalid, "a volume has either copies or an erasure code, not both")
	case s.Coded() && (s.K < MinK || s.K > MaxK || s.M < 1 || s.M > MaxM):
		return refuse(Invalid, "an erasure code has %d to %d shards of data and 1 to %d of parity, not %d+%d", MinK, MaxK, MaxM, s.K, s.M)
	}
	return nil
}

// within returns the flag for the nearest scheme that fits in fewer zones. A code
// gives up data shards first, which keeps the losses that it survives.
func (s Scheme) within(zones int) string {
	if !s.Coded() || zones <= MinK {
		return fmt.Sprintf("--copies %d", zones)
	}
	k := max(zones-s.M, MinK)
	return fmt.Sprintf("--ec %d+%d", k, zones-k)
}
