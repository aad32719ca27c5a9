package consensus

import (
	"errors"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/poll"
)

// A node that has lost part of its storage has forgotten promises: entries that it
// acknowledged, and votes. It is rejoining until those can no longer matter, across restarts
// too. Meanwhile it takes the log from the leader and counts towards no quorum.

var errRejoining = errors.New("this node has lost part of its log, and has yet to catch up")

// Rejoining says how the storage lost part of its log. It is empty if it has lost
// none, or has caught up since.
func (s *Storage) Rejoining() string { return s.get().ballot.Rejoining }

// Salvaged reports whether a storage that is Rejoining has any of its log left.
func (s *Storage) Salvaged() bool { return s.get().end().Index > 0 }

// Rejoin marks empty storage as that of a node that once had a log. Call it before Start.
func (s *Storage) Rejoin(why string) {
	s.change(func(c *contents) { c.ballot.Rejoining = why })
}

// dropIfDiverged empties a storage whose catalog was outvoted in the node's last run.
func (s *Storage) dropIfDiverged() {
	if !s.get().ballot.Diverged {
		return
	}
	s.change(func(c *contents) {
		c.snapshot, c.entries = nil, nil
		c.discard(c.ballot.Rejoining)
	})
}

// rejoin commits a command that changes nothing. The other voters commit it without this
// node, and after it forgot. So whatever it once helped to commit comes before that command
// in the log, and a candidate that it once voted for cannot win without it.
func (m *Member) rejoin() {
	s, log := m.config.Storage, m.config.Log
	why := s.Rejoining()
	if why == "" {
		return
	}
	log.Warn("fetching the catalog again from the other nodes", "cause", why)
	for m.Propose(m.ctx, catalog.Set{}) != nil || m.Sync(m.ctx) != nil {
		if !poll.Sleep(m.ctx, lastPause) {
			return
		}
	}
	s.change(func(c *contents) {
		if !c.ballot.Diverged {
			c.ballot.Rejoining = ""
		}
	})
	log.Info("this node has the whole catalog again")
}
