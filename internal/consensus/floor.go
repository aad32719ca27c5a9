package consensus

import "errors"

// Raft assumes that a node never forgets what it has stored. A node whose directory was
// restored from a backup has forgotten, and a majority of such nodes would elect a leader
// that lacks committed entries. The floor prevents that. It is a position that this node
// is known to have applied, remembered outside its directory. A node votes for no
// candidate whose log ends before its floor, and that includes itself: see promise.go.

var errBehind = errors.New("this node's log lacks entries that it once had")

func (c Config) floor() Position {
	if c.Floor == nil {
		return Position{}
	}
	return c.Floor()
}

// behind reports whether the log ends before the floor.
func (c Config) behind() (have, floor Position, behind bool) {
	floor = c.floor() // Read first: it rises only after the log has.
	have = c.Storage.get().end()
	return have, floor, have.Before(floor)
}

// Behind reports whether this node's log ends before its floor. Such a node does not
// stand for election. It catches up from a leader, if the others can elect one.
func (m *Member) Behind() (have, floor Position, behind bool) { return m.config.behind() }

// Applied returns the position of the last command or snapshot that this node has
// applied. It is committed, and at or past any State that was read before the call.
func (m *Member) Applied() Position {
	applied, _ := m.history.get()
	return applied
}
