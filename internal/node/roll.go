package node

import (
	"bytes"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// roll holds the nodes' addresses and keys as of an epoch. A node that starts needs
// them to find and trust a leader, without which it cannot replay its catalog.
type roll struct {
	Epoch    ids.Epoch
	LastNode ids.Node
	Nodes    map[ids.Node]rollEntry
}

type rollEntry struct {
	Address   string
	PublicKey []byte
	Renewals  int `json:",omitempty"`
}

// updated returns the roll as it is in s. It moves only when a node does, so that
// other changes to the catalog cost no write.
func (r roll) updated(s *catalog.State) roll {
	same := func(e rollEntry, n catalog.Node) bool {
		return e.Address == n.Address && bytes.Equal(e.PublicKey, n.PublicKey)
	}
	if r.LastNode == s.LastNode && maps.EqualFunc(r.Nodes, s.Nodes, same) {
		return r
	}
	r = roll{s.Epoch, s.LastNode, make(map[ids.Node]rollEntry, len(s.Nodes))}
	for id, n := range s.Nodes {
		r.Nodes[id] = rollEntry{n.Address, n.PublicKey, n.Renewals}
	}
	return r
}

// resolve returns a node's address from the catalog or the roll, whichever is
// the later.
func (r roll) resolve(s *catalog.State, id ids.Node) (string, bool) {
	noted, isNoted := r.Nodes[id]
	if n, ok := s.Nodes[id]; ok && (s.Epoch >= r.Epoch || !isNoted) {
		return n.Address, true
	}
	return noted.Address, isNoted
}

// admit judges a peer by the catalog or the roll, whichever is the later.
func (r roll) admit(s *catalog.State, peer pki.Peer) error {
	if s.Epoch < r.Epoch {
		s = &catalog.State{LastNode: r.LastNode, Nodes: make(map[ids.Node]catalog.Node, len(r.Nodes))}
		for id, e := range r.Nodes {
			s.Nodes[id] = catalog.Node{PublicKey: e.PublicKey, Renewals: e.Renewals}
		}
	}
	return s.Admit(peer)
}

// others returns every node but self, in order.
func (r roll) others(self ids.Node) []ids.Node {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.Nodes)), func(id ids.Node) bool { return id == self })
}
