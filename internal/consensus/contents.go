package consensus

import (
	"fmt"
	"slices"

	"github.com/hashicorp/raft"
)

// Position names an entry of the log, such as its last.
type Position struct{ Term, Index uint64 }

// Before reports whether a log that ends at q is the more up to date.
func (p Position) Before(q Position) bool {
	return p.Term < q.Term || p.Term == q.Term && p.Index < q.Index
}

func positionOf(entry *raft.Log) Position { return Position{entry.Term, entry.Index} }

// contents is all that a node stores for Raft. A copy stays as it is when the original
// is changed, so it can be saved meanwhile.
//
// The entries have no gaps. They either hold the snapshot's last entry or begin just after it.
type contents struct {
	ballot   ballot
	snapshot *storedSnapshot // It may be nil.
	entries  []*raft.Log
	// discards counts the times that the stored files were given up as damaged. A backend
	// that sees it rise sets its files aside.
	discards int
	// trials counts the times that a backend was asked to write although nothing had changed.
	trials int
}

// ballot is what decides whether, and for whom, a node may vote.
type ballot struct {
	Term      uint64
	VoteTerm  uint64
	Candidate string
	// Rejoining says why the node lost part of its log. It is empty once the node has caught up.
	Rejoining string `json:",omitempty"`
	// Diverged says that the log makes a wrong catalog, and must be dropped at the next start.
	Diverged bool `json:",omitempty"`
}

type storedSnapshot struct {
	meta raft.SnapshotMeta
	data []byte
}

// snapshotEnd returns the last entry that the snapshot covers, or zero.
func (c contents) snapshotEnd() Position {
	if c.snapshot == nil {
		return Position{}
	}
	return Position{c.snapshot.meta.Term, c.snapshot.meta.Index}
}

// end returns the last entry that the log or the snapshot has.
func (c contents) end() Position {
	if len(c.entries) == 0 {
		return c.snapshotEnd()
	}
	return positionOf(c.entries[len(c.entries)-1])
}

// next returns the index of the next entry to be appended.
func (c contents) next() uint64 { return c.end().Index + 1 }

// first returns the index of the first entry, or next if there is none.
func (c contents) first() uint64 { return c.next() - uint64(len(c.entries)) }

// entry returns nil if the log does not have that index.
func (c contents) entry(index uint64) *raft.Log {
	if index < c.first() || index >= c.next() {
		return nil
	}
	return c.entries[index-c.first()]
}

func (c contents) holds(p Position) bool {
	entry := c.entry(p.Index)
	return entry != nil && entry.Term == p.Term
}

// from returns the entries at and after index.
func (c contents) from(index uint64) []*raft.Log {
	return c.entries[min(max(index, c.first()), c.next())-c.first():]
}

// unsavedFrom returns the first index at which the log differs from an earlier one.
func (c contents) unsavedFrom(saved contents) uint64 {
	index := min(c.next(), saved.next())
	for index > c.first() && c.entry(index-1) != saved.entry(index-1) {
		index--
	}
	return max(index, c.first())
}

// dropFrom removes the entries at and after index.
func (c *contents) dropFrom(index uint64) {
	c.entries = slices.Clip(c.entries[:len(c.entries)-len(c.from(index))])
}

// dropBefore removes the entries before index, and lets their memory go.
func (c *contents) dropBefore(index uint64) { c.entries = slices.Clone(c.from(index)) }

// dropSuperseded empties a log that does not lead up to the snapshot. Its entries may
// never have been committed.
func (c *contents) dropSuperseded() {
	end := c.snapshotEnd()
	if c.first() <= end.Index && !c.holds(end) {
		c.entries = nil
	}
}

// setSnapshot replaces an earlier snapshot, and compacts the log behind the new one.
func (c *contents) setSnapshot(s *storedSnapshot) {
	if s.meta.Index < c.snapshotEnd().Index {
		return
	}
	c.snapshot = s
	c.dropSuperseded()
	if len(c.entries) > keptEntries {
		c.dropBefore(min(s.meta.Index+1, c.next()-keptEntries))
	}
}

// checkWhole returns an error if entries that were loaded have a gap, or leave one
// after the snapshot.
func (c contents) checkWhole() error {
	if len(c.entries) == 0 {
		return nil
	}
	want := min(c.entries[0].Index, c.snapshotEnd().Index+1)
	for _, entry := range c.entries {
		if entry.Index != want {
			return fmt.Errorf("entry %d is missing", want)
		}
		want++
	}
	return nil
}

// discard gives up the stored files. What is left of the contents is saved in their place.
func (c *contents) discard(why string) {
	c.ballot.Rejoining, c.ballot.Diverged = why, false
	c.discards++
}
