package catalog

import (
	"bytes"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// Admit refuses a peer that the cluster does not trust, as far as s can tell.
//
// However old s is, it lets in every present member, which it must if it is ever to
// catch up. A key that came after s was vouched for by one that was good at the
// time, and so on back to one that s has heard of. That one was still good after s,
// so it is good in s. A key that s knows to be withdrawn can vouch for nothing new.
func (s *State) Admit(peer pki.Peer) error {
	known, err := peer.Trace(func(p pki.Peer) bool {
		n, member := s.Nodes[p.Node]
		return p.Node <= s.LastNode && (!member || p.Renewals <= n.Renewals)
	})
	if err != nil {
		return refuse(NotFound, "node %d is not known here, and %v", peer.Node, err)
	}
	err = s.CheckKey(known.Node, known.PublicKey)
	if err != nil && known.Node != peer.Node {
		return refuse(NotFound, "node %d was vouched for by a key of node %d that is withdrawn", peer.Node, known.Node)
	}
	return err
}

// CheckKey refuses a node that was removed, and a key that is not the member's own.
func (s *State) CheckKey(id ids.Node, key []byte) error {
	n, ok := s.Nodes[id]
	switch {
	case !ok && id <= s.LastNode:
		return refuse(NotFound, "node %d was removed from the cluster\nEmpty its directory and disks, and join it anew.", id)
	case ok && !bytes.Equal(n.PublicKey, key):
		return refuse(Conflict, "the key is not the present one of node %d\n"+
			"If its directory is from an old copy, remove the node and join it anew.", id)
	}
	return nil
}

// RenewKey records a node's new key, and so withdraws the earlier ones.
type RenewKey struct {
	Node      ids.Node
	PublicKey []byte
	Renewals  int
}

func (c RenewKey) apply(s *State) error {
	n, err := s.node(c.Node)
	if err != nil || c.Renewals <= n.Renewals {
		return err
	}
	n.PublicKey, n.Renewals = c.PublicKey, c.Renewals
	return s.putNode(n)
}
