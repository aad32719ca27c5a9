package consensus

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// Raft assumes that a node never forgets what it has stored. A node whose directory was
// restored from a backup has forgotten, and a majority of such nodes would elect a leader
// that lacks committed entries. The floor prevents that. It is a position that this node
// is known to have applied, remembered outside its directory. A node votes for no
// candidate whose log ends before its floor, and that includes itself: see promise.go.
//
// If the whole host was restored, that record went back too. So a node that has just started
// also asks the other members what they have applied, and raises its floor to that. Only
// committed positions count. Every rightful leader has those, whereas an uncommitted entry
// may be lost with its node, and then no candidate would ever reach the floor.

const (
	// floorWait is how long after its start a node waits for silent members before it votes.
	floorWait = 400 * time.Millisecond
	// floorRetry is the pause before it asks them again. They may be starting too.
	floorRetry = 50 * time.Millisecond
)

var errBehind = errors.New("this node's log lacks entries that were committed")

// peerFloor is the latest committed position that any node has reported since Start.
type peerFloor struct {
	asked chan struct{} // Closed once every member has answered, or floorWait has passed.

	mu     sync.Mutex
	latest Position
}

func (f *peerFloor) raise(to Position) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.latest.Before(to) {
		f.latest = to
	}
}

func (f *peerFloor) get() Position {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.latest
}

// askForFloors polls the other members, which raises the floor. An answer to a later poll
// raises it too, but no vote waits for that.
func (m *Member) askForFloors() {
	defer close(m.peerFloor.asked)
	ctx, cancel := context.WithTimeout(m.ctx, floorWait)
	defer cancel()
	others := slices.DeleteFunc(m.Members(), func(n ids.Node) bool { return n == m.config.Self })
	each(others, func(node ids.Node) {
		for {
			answers := m.Poll(ctx, []ids.Node{node})
			if len(answers) > 0 || !poll.Sleep(ctx, floorRetry) {
				return
			}
		}
	})
}

// floor returns the later of this node's own floor and its peers'. Theirs lapses at the first
// Sync: the log then has all that was committed, and Raft's own check of a candidate is enough.
func (m *Member) floor() Position {
	own, peers := m.config.floor(), m.peerFloor.get()
	if own.Before(peers) && !isClosed(m.synced) {
		return peers
	}
	return own
}

// awaitFloor returns the floor once the other members have had their time to raise it.
func (m *Member) awaitFloor() Position {
	<-m.peerFloor.asked
	return m.floor()
}

func (c Config) floor() Position {
	if c.Floor == nil {
		return Position{}
	}
	return c.Floor()
}

// Behind reports whether this node's log ends before its own floor. Such a node does not
// stand for election. It catches up from a leader, if the others can elect one.
func (m *Member) Behind() (have, floor Position, behind bool) {
	floor = m.config.floor() // Read first: it rises only after the log has.
	have = m.config.Storage.get().end()
	return have, floor, have.Before(floor)
}

// BehindPeers is like Behind, but also counts what other nodes have reported since Start.
func (m *Member) BehindPeers() bool {
	floor := m.floor()
	return m.config.Storage.get().end().Before(floor)
}

// Applied returns the position of the last command or snapshot that this node has
// applied. It is committed, and at or past any State that was read before the call.
func (m *Member) Applied() Position {
	applied, _ := m.history.get()
	return applied
}
