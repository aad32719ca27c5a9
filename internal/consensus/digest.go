package consensus

import (
	"context"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// digestWait is how long a node waits to reach the position that it is asked about.
	digestWait = 200 * time.Millisecond
	digestPoll = 5 * time.Millisecond
)

// digestRequest asks for the digest of a node's catalog at a committed position.
type digestRequest struct {
	At Position
	// OrLater lets the node choose a later position, so that it can give many the same answer.
	OrLater bool `json:",omitempty"`
}

// digest is a node's catalog at a position, in short. At is zero if the node cannot say.
type digest struct {
	At  Position
	Sum uint64
	// Reads is the node's newest format. A release with other fields gets other sums.
	Reads catalog.Format
	// Rejoining is set by a node that has given up the catalog that it had.
	Rejoining bool `json:",omitempty"`
}

// comparable reports whether two digests would be equal if their catalogs were.
func (d digest) comparable(other digest) bool {
	return d.At != Position{} && d.At == other.At && d.Reads == other.Reads
}

func (m *Member) serveDigest(ctx context.Context, _ ids.Node, q digestRequest) (digest, error) {
	if !q.OrLater {
		return m.digestAt(ctx, q.At), nil
	}
	last := m.lastDigest.Load()
	if last != nil && last.At.Index >= q.At.Index {
		return *last, nil
	}
	return m.latestDigest(ctx), nil
}

// latestDigest is at the last position known to be committed that has the present state.
// A peer's snapshot may end after the last command, and it can say nothing of before.
func (m *Member) latestDigest(ctx context.Context) digest {
	_, states := m.history.get()
	if len(states) == 0 {
		return digest{}
	}
	at, log := states[len(states)-1].at, m.config.Storage.get()
	committed := m.engine.Load().raft.AppliedIndex()
	for _, entry := range log.from(at.Index + 1) {
		if entry.Index != at.Index+1 || entry.Index > committed || entry.Type == raft.LogCommand {
			break
		}
		at = positionOf(entry)
	}
	d := m.digestAt(ctx, at)
	m.lastDigest.Store(&d)
	return d
}

// digestAt waits a little for a position that this node has not reached.
func (m *Member) digestAt(ctx context.Context, at Position) digest {
	d := digest{Reads: catalog.NewestFormat, Rejoining: m.config.Storage.Rejoining() != ""}
	ctx, cancel := context.WithTimeout(ctx, digestWait)
	defer cancel()
	for {
		_, states := m.history.get()
		if len(states) == 0 || at.Index < states[0].at.Index {
			return d
		}
		if hasApplied(m.config.Storage.get(), states[len(states)-1].at, at) {
			for _, s := range slices.Backward(states) {
				if s.at.Index <= at.Index {
					d.At, d.Sum = at, s.digest()
					return d
				}
			}
		}
		if !poll.Sleep(ctx, digestPoll) {
			return d
		}
	}
}

// hasApplied reports whether no command lies after applied and up to a committed position.
func hasApplied(log contents, applied, at Position) bool {
	if at.Index <= applied.Index {
		return true
	}
	if !log.holds(at) {
		return false
	}
	for index := applied.Index + 1; index <= at.Index; index++ {
		entry := log.entry(index)
		if entry == nil || entry.Type == raft.LogCommand {
			return false
		}
	}
	return true
}
