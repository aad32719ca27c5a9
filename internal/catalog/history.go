package catalog

import (
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// A catalog that is restored from a backup goes on to use the same epochs again, for other
// commands. So an epoch alone cannot tell a disk whether the catalog is the one that it knew.
// Each leader's term therefore starts an era, with a random id, and the catalog remembers
// where its past eras ended.

// maxEras is how many past eras are remembered.
const maxEras = 256

// Era identifies a run of epochs. It is 0 under the first format.
type Era uint64

// Moment is a point in the history of one catalog.
type Moment struct {
	Era   Era       `json:",omitempty"`
	Epoch ids.Epoch `json:",omitempty"`
}

// History is the eras that a catalog has been through.
type History struct {
	Term Term `json:",omitempty"`
	Era  Era  `json:",omitempty"`
	// Past has the last moment of each earlier era, oldest first.
	Past []Moment `json:",omitempty"`
	// Forgotten is the latest epoch of those that no longer fit.
	Forgotten ids.Epoch `json:",omitempty"`
}

// Moment returns where this state stands.
func (s *State) Moment() Moment { return Moment{s.History.Era, s.Epoch} }

// Includes reports whether this catalog has been through a moment. If not, it is older than
// the one that the moment was taken from, or has parted from it.
func (s *State) Includes(m Moment) bool {
	if m.Epoch <= s.History.Forgotten {
		return true
	}
	reaches := func(end Moment) bool { return end.Era == m.Era && m.Epoch <= end.Epoch }
	return reaches(s.Moment()) || slices.ContainsFunc(s.History.Past, reaches)
}

// enterTerm starts an era with the first command of a term. before is the state that the
// command was applied to.
func (s *State) enterTerm(before *State, term Term, command CommandID) {
	if s.Format < SecondFormat || s.History.Term == term {
		return
	}
	s.History = s.History.with(before.Moment())
	s.History.Term, s.History.Era = term, Era(command)
}

// with returns the history with more past eras.
func (h History) with(ends ...Moment) History {
	h.Past = slices.Concat(h.Past, ends)
	for len(h.Past) > maxEras {
		h.Forgotten, h.Past = max(h.Forgotten, h.Past[0].Epoch), h.Past[1:]
	}
	return h
}
