package pki

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// A lineage shows how a node came by its key. It is a list of vouchers, newest
// first. Each is a certificate for one key, signed by the key in the next: the same
// node's previous key, or that of the member that let the node in.
//
// The authority's signature cannot do that job, because every node has the
// authority's key, and keeps it when it is removed.

// maxLineage keeps a handshake small. It covers decades of renewals.
const maxLineage = 200

var errNoLineage = errors.New("no node that this one knows has vouched for the key")

// Sponsor returns the identity, but for its key, of a node that id lets in.
func (id Identity) Sponsor(a Authority, node ids.Node, public []byte, now time.Time) (Identity, error) {
	return id.vouch(a, Peer{Node: node, PublicKey: public}, now)
}

// Renew returns the same node's identity with a new key.
func (id Identity) Renew(a Authority, now time.Time) (Identity, error) {
	key, err := NewKey()
	if err != nil {
		return Identity{}, err
	}
	renewals, _ := id.Issued()
	next, err := id.vouch(a, Peer{Node: id.Node, PublicKey: key.Public(), Renewals: renewals + 1}, now)
	next.Key = key
	return next, err
}

// Issued returns how many keys the node had before this one, and when it got it.
func (id Identity) Issued() (renewals int, at time.Time) {
	if len(id.Lineage) == 0 {
		return 0, time.Time{}
	}
	voucher, err := x509.ParseCertificate(id.Lineage[0])
	if err != nil {
		return 0, time.Time{}
	}
	return renewalsOf(voucher), voucher.NotBefore
}

func (id Identity) vouch(a Authority, p Peer, now time.Time) (Identity, error) {
	cert, err := a.Issue(p.Node, p.PublicKey)
	if err != nil {
		return Identity{}, err
	}
	body := template(nodeName(p.Node))
	body.SerialNumber, body.NotBefore = big.NewInt(int64(p.Renewals)+1), now
	voucher, err := sign(body, p.PublicKey, template(nodeName(id.Node)), id.Key)
	lineage := slices.Concat([][]byte{voucher}, id.Lineage[:min(len(id.Lineage), maxLineage-1)])
	return Identity{Cluster: id.Cluster, Node: p.Node, Cert: cert, Authority: a.Cert, Lineage: lineage}, err
}

// renewalsOf reads a voucher's serial number, which X.509 wants above 0.
func renewalsOf(voucher *x509.Certificate) int { return int(voucher.SerialNumber.Int64()) - 1 }

// VerifyChain is Verify for all that a node shows: see Identity.Certificate.
func VerifyChain(authorityCert []byte, chain []*x509.Certificate) (Peer, error) {
	if len(chain) == 0 {
		return Peer{}, errors.New("no certificate was shown: join the cluster first")
	}
	p, err := Verify(authorityCert, chain[0].Raw)
	if err != nil || len(chain) <= 2 {
		return p, err
	}
	p.lineage = chain[2:min(len(chain), 2+maxLineage)]
	if named, err := holder(p.lineage[0]); err != nil || named.Node != p.Node || !bytes.Equal(named.PublicKey, p.PublicKey) {
		return Peer{}, fmt.Errorf("the lineage is not that of node %d's key", p.Node)
	}
	p.Renewals = renewalsOf(p.lineage[0])
	return p, nil
}

// Trace returns the newest key in the peer's lineage that the caller has heard of:
// usually the peer's own. The peer deserves as much trust as that key does.
func (p Peer) Trace(heardOf func(Peer) bool) (Peer, error) {
	for vouchers := p.lineage; !heardOf(p); vouchers = vouchers[1:] {
		if len(vouchers) < 2 {
			return Peer{}, errNoLineage
		}
		signer, err := holder(vouchers[1])
		if err != nil || !ed25519.Verify(signer.PublicKey, vouchers[0].RawTBSCertificate, vouchers[0].Signature) {
			return Peer{}, errNoLineage
		}
		// Only a node's own key may renew it, or one member could pass for another.
		if p.Renewals > 0 && signer.Node != p.Node {
			return Peer{}, errNoLineage
		}
		p = signer
		p.Renewals = renewalsOf(vouchers[1])
	}
	return p, nil
}
