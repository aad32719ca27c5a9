package consensus

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

// Checksums do not catch an entry that rotted before it had one, a fault of memory or a
// bug. So from the second format on, nodes compare digests of their catalogs: before they
// first serve, before a leader passes on what it has stored, and now and then.

const (
	// compareEvery is the time between comparisons of a catalog that has changed.
	compareEvery = 30 * time.Second
	// compareRetry is that time while a node has yet to serve, or others contradict it.
	compareRetry = time.Second
	// compareLimit is how long peers have to answer, besides the time to compute a digest.
	compareLimit = 500 * time.Millisecond
	// compareWidth is how many members are asked besides the voters.
	compareWidth = 5
)

var (
	// ErrDiverged is matched by the error of a node whose catalog the others have outvoted.
	ErrDiverged = errors.New("this node's catalog differs from that of the other nodes")

	errDisputed = errors.New("this node's catalog may be wrong, so it is not passed on")
)

// comparer is the state of a node's comparisons.
type comparer struct {
	member  *Member
	agreed  atomic.Uint64 // The last index at which others had the same catalog.
	dispute atomic.Pointer[dispute]

	turn   chan struct{} // Held during a comparison.
	polled time.Time     // When the last poll ended. It is guarded by turn.
}

// dispute names the nodes that have another catalog, when neither side has a majority.
type dispute struct{ nodes []ids.Node }

// Disputed returns the nodes whose catalogs differ from this one's, if too few nodes have
// answered to tell which is right.
func (m *Member) Disputed() []ids.Node {
	d := m.comparer.dispute.Load()
	if d == nil {
		return nil
	}
	return d.nodes
}

func (c *comparer) run() {
	m := c.member
	for {
		pause := compareEvery
		if !isClosed(m.synced) || m.Disputed() != nil {
			pause = compareRetry
		}
		if !poll.Sleep(m.ctx, pause) {
			return
		}
		_, states := m.history.get()
		if len(states) > 0 && (m.Disputed() != nil || states[len(states)-1].at.Index > c.agreed.Load()) {
			_ = c.compare(m.ctx, max(states[0].at.Index, c.agreed.Load()+1)) // An outvoted node has failed.
		}
	}
}

// compare checks the catalog at or after an index, unless that has been done. It returns an
// error only if the node was outvoted, or ctx ended first.
func (c *comparer) compare(ctx context.Context, index uint64) error {
	m := c.member
	if m.config.Catalog.State().Format < catalog.SecondFormat {
		return nil
	}
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	switch {
	case m.Disputed() != nil:
		if time.Since(c.polled) >= compareRetry {
			c.pollPeers(ctx)
		}
	case c.agreed.Load() < index && !c.agreesWithLeader(ctx, index):
		c.pollPeers(ctx)
	}
	if m.ctx.Err() != nil {
		return context.Cause(m.ctx)
	}
	return context.Cause(ctx)
}

// agreesWithLeader spares the other voters when all is well. The leader itself polls them.
func (c *comparer) agreesWithLeader(ctx context.Context, index uint64) bool {
	m := c.member
	leader := m.Leader()
	if leader == 0 || leader == m.config.Self {
		return false
	}
	asking, cancel := context.WithTimeout(ctx, compareLimit)
	defer cancel()
	q := digestRequest{At: Position{Index: index}, OrLater: true}
	theirs, err := wire.CallJSON[digestRequest, digest](asking, m.config.Endpoint, leader, opDigest, q)
	if err != nil || theirs.At.Index < index {
		return false
	}
	own := m.digestAt(ctx, theirs.At)
	if !own.comparable(theirs) || own.Sum != theirs.Sum {
		return false
	}
	c.agreed.Store(own.At.Index)
	return true
}

// pollPeers compares the latest catalog with those of the voters and a few more.
func (c *comparer) pollPeers(ctx context.Context) {
	m := c.member
	began := time.Now()
	own := m.latestDigest(ctx)
	if own.At == (Position{}) {
		return
	}
	members, disputed := m.Members(), m.Disputed()
	t := tally{self: m.config.Self, voters: m.Voters(), sums: map[ids.Node]uint64{m.config.Self: own.Sum}}
	asked := slices.Concat(t.voters, disputed, members[:min(compareWidth, len(members))])
	asked = slices.DeleteFunc(asked, func(n ids.Node) bool { return n == t.self })

	asking, cancel := context.WithTimeout(ctx, compareLimit+2*time.Since(began))
	defer cancel()
	var mu sync.Mutex
	withdrawn := map[ids.Node]bool{}
	each(asked, func(node ids.Node) {
		theirs, err := wire.CallJSON[digestRequest, digest](asking, m.config.Endpoint, node, opDigest, digestRequest{At: own.At})
		if err != nil {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		withdrawn[node] = theirs.Rejoining || own.comparable(theirs)
		if own.comparable(theirs) {
			t.sums[node] = theirs.Sum
		}
		if t.prevails(own.Sum) {
			cancel()
		}
	})
	c.polled = time.Now()

	// A node that contradicted this one and is now silent has not taken its word back.
	silent := slices.DeleteFunc(slices.Clone(disputed), func(n ids.Node) bool { return withdrawn[n] || !slices.Contains(members, n) })
	dissenters := slices.Concat(t.dissenters(), silent)
	switch {
	case t.outvoted():
		c.giveUp(t.dissenters())
	case len(dissenters) > 0 && !t.prevails(own.Sum):
		c.dispute.Store(&dispute{dissenters})
	default:
		c.dispute.Store(nil)
		if len(t.sums) > 1 || len(asked) == 0 {
			c.agreed.Store(own.At.Index)
		}
	}
}

// giveUp ends the node. Its services have acted on the wrong catalog and remember it, so
// it takes a new start to be rid of it.
func (c *comparer) giveUp(others []ids.Node) {
	m := c.member
	names := NameNodes(m.config.Catalog.State(), others...)
	c.dispute.Store(&dispute{others})
	m.config.Storage.change(func(c *contents) {
		c.ballot.Rejoining, c.ballot.Diverged = "its catalog differed from that of "+names, true
	})
	// If the mark is lost, the next start compares again before it serves.
	_ = m.config.Storage.flushWithin(m.ctx, stuckLimit)
	m.fail(fmt.Errorf("%w (%s)\n"+
		"If they were restored from backups or snapshots, this node may have the only current data: "+
		"keep a copy of its --dir and disks.\n"+
		"Otherwise start it again: it then fetches theirs. If this recurs, test the host's memory.", ErrDiverged, names))
}

// vouch returns nil if a leader may send a follower its snapshot, or entries of the
// first format. Either could give the follower a wrong catalog, and so that a majority.
func (c *comparer) vouch(e *engine, index uint64) error {
	// Until it is in office, a leader may need this very follower to apply anything.
	if e.inOffice() != nil {
		if err := c.compare(e.ctx, index); err != nil {
			return err
		}
	}
	if c.member.Disputed() != nil {
		return errDisputed
	}
	return nil
}

// tally holds the digests that nodes have at one position.
type tally struct {
	self   ids.Node
	voters []ids.Node
	sums   map[ids.Node]uint64
}

// prevails reports whether most of the voters have this digest, and most of those that
// answered. One node alone never prevails.
func (t tally) prevails(sum uint64) bool {
	holders, voters := 0, 0
	for node, theirs := range t.sums {
		if theirs != sum {
			continue
		}
		holders++
		if slices.Contains(t.voters, node) {
			voters++
		}
	}
	return holders > 1 && holders > len(t.sums)/2 && voters > len(t.voters)/2
}

// outvoted reports whether another catalog prevails. Its holders are a quorum, so
// this node can give up its own.
func (t tally) outvoted() bool {
	return slices.ContainsFunc(t.dissenters(), func(n ids.Node) bool { return t.prevails(t.sums[n]) })
}

func (t tally) dissenters() []ids.Node {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t.sums)), func(n ids.Node) bool { return t.sums[n] == t.sums[t.self] })
}
