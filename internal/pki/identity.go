package pki

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"

	"github.com/kelpie/kelpie/internal/ids"
)

// Identity is what a node needs to prove who it is and to recognise its peers.
type Identity struct {
	Cluster   ids.Cluster
	Node      ids.Node
	Key       Key
	Cert      []byte   // The node's certificate, in DER.
	Authority []byte   // The authority's certificate, in DER.
	Lineage   [][]byte // The vouchers for Key, in DER.
}

// Certificate checks that the parts of id belong together, and returns them as
// a chain for TLS: the node's certificate; the authority's, of which a joining node
// knows only the fingerprint; and the lineage.
func (id Identity) Certificate() (tls.Certificate, error) {
	private, err := id.Key.private()
	if err != nil {
		return tls.Certificate{}, err
	}
	self, err := Verify(id.Authority, id.Cert)
	switch {
	case err != nil:
		return tls.Certificate{}, err
	case self.Node != id.Node:
		return tls.Certificate{}, fmt.Errorf("the certificate is for node %d, not node %d", self.Node, id.Node)
	case !bytes.Equal(self.PublicKey, id.Key.Public()):
		return tls.Certificate{}, errors.New("the certificate is for another key")
	}
	return tls.Certificate{Certificate: append([][]byte{id.Cert, id.Authority}, id.Lineage...), PrivateKey: private}, nil
}

// LogValue keeps the key out of logs that are written as JSON.
func (id Identity) LogValue() slog.Value {
	return slog.GroupValue(slog.String("cluster", id.Cluster.String()), slog.Any("node", id.Node))
}
