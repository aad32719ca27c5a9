package placement

import (
	"iter"
	"math/bits"

	"github.com/kelpie/kelpie/internal/ids"
)

// groupSet is a set of one policy's group numbers, a bit for each.
type groupSet [ids.GroupsPerPolicy / 64]uint64

func (s *groupSet) has(g int) bool { return s[g>>6]&(1<<(g&63)) != 0 }
func (s *groupSet) add(g int)      { s[g>>6] |= 1 << (g & 63) }
func (s *groupSet) remove(g int)   { s[g>>6] &^= 1 << (g & 63) }

// without yields, in order, the groups of s that are in neither a nor b.
func (s *groupSet) without(a, b *groupSet) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := range s {
			for word := s[i] &^ (a[i] | b[i]); word != 0; word &= word - 1 {
				if !yield(i<<6 | bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}

// noGroups is the empty set. It is never changed.
var noGroups groupSet
