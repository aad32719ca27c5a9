package consensus

import (
	"errors"

	"github.com/hashicorp/raft"
)

// Raft assumes that a node never forgets what it has stored. A node whose directory was
// restored from a backup has forgotten, and a majority of such nodes would elect a leader
// that lacks committed entries. The floor prevents that. It is a position that this node
// is known to have applied, remembered outside its directory. A node votes for no
// candidate whose log ends before its floor, and that includes itself.

// Where Raft keeps its last vote. It sets the term first, and then the candidate.
const voteTermKey = "LastVoteTerm"

var errBehind = errors.New("this node's log lacks entries that it once had")

func (c Config) floor() Position {
	if c.Floor == nil {
		return Position{}
	}
	return c.Floor()
}

// behind reports whether the log ends before the floor. An unreadable log is behind.
func (c Config) behind() (have, floor Position, behind bool) {
	floor = c.floor() // Read first: it rises only after the log has.
	have, _ = c.Storage.end()
	return have, floor, have.Before(floor)
}

// Behind reports whether this node's log ends before its floor. Such a node does not
// stand for election. It catches up from a leader, if the others can elect one.
func (m *Member) Behind() (have, floor Position, behind bool) { return m.config.behind() }

// Applied returns the position of the last command or snapshot that this node has
// applied. It is committed, and at or past any State that was read before the call.
func (m *Member) Applied() Position { return m.view.lastApplied() }

// belowFloor reports whether a candidate's log ends too early to get this node's vote.
func (e *engine) belowFloor(lastTerm, lastIndex uint64) bool {
	return Position{lastTerm, lastIndex}.Before(e.floor())
}

// voteGuard keeps a node that is behind from voting for itself. A lone voter sends no
// message to be elected, so storing the vote is the only step that can be refused.
type voteGuard struct {
	raft.StableStore
	config Config
	term   uint64 // Of the vote that Raft is storing.
}

func (g *voteGuard) SetUint64(key []byte, value uint64) error {
	if string(key) != voteTermKey {
		return g.StableStore.SetUint64(key, value)
	}
	g.term = value
	return nil
}

func (g *voteGuard) Set(key, candidate []byte) error {
	_, _, behind := g.config.behind()
	if behind && nodeOf(raft.ServerID(candidate)) == g.config.Self {
		return errBehind
	}
	if err := g.StableStore.SetUint64([]byte(voteTermKey), g.term); err != nil {
		return err
	}
	return g.StableStore.Set(key, candidate)
}
