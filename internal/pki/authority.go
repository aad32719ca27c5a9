package pki

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// nodePrefix starts the common name of a node's certificate. The id follows.
const nodePrefix = "node "

func nodeName(node ids.Node) string { return fmt.Sprint(nodePrefix, uint32(node)) }

// Authority signs the certificates of one cluster's nodes and NBD clients.
type Authority struct {
	Cert []byte // DER.
	Key  Key
}

// NewAuthority returns a new authority for a cluster.
func NewAuthority(cluster ids.Cluster) (Authority, error) {
	key, err := NewKey()
	if err != nil {
		return Authority{}, err
	}
	self := template("Kelpie authority")
	self.Subject.Organization = []string{cluster.String()}
	self.IsCA, self.MaxPathLenZero, self.KeyUsage = true, true, x509.KeyUsageCertSign
	cert, err := sign(self, key.Public(), self, key)
	return Authority{Cert: cert, Key: key}, err
}

// Issue returns a certificate, in DER, that binds a public key to a node.
func (a Authority) Issue(node ids.Node, public []byte) (cert []byte, err error) {
	leaf := template(nodeName(node))
	leaf.KeyUsage = x509.KeyUsageDigitalSignature
	leaf.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}
	return a.issue(leaf, public)
}

func (a Authority) issue(leaf *x509.Certificate, public []byte) ([]byte, error) {
	if len(public) != ed25519.PublicKeySize {
		return nil, fmt.Errorf("a public key has %d bytes, not %d", ed25519.PublicKeySize, len(public))
	}
	issuer, err := parseAuthority(a.Cert)
	if err != nil {
		return nil, err
	}
	leaf.Subject.Organization = issuer.Subject.Organization
	return sign(leaf, public, issuer, a.Key)
}

// LogValue keeps the key out of logs that are written as JSON.
func (a Authority) LogValue() slog.Value {
	return slog.StringValue(hex.EncodeToString(Fingerprint(a.Cert)))
}

// Fingerprint returns the SHA-256 of an authority's certificate.
func Fingerprint(authorityCert []byte) []byte {
	sum := sha256.Sum256(authorityCert)
	return sum[:]
}

// Peer is what a certificate says of its holder.
type Peer struct {
	Node      ids.Node
	PublicKey []byte
	Renewals  int // How many keys the node had before this one.

	lineage []*x509.Certificate
}

// Verify returns the holder of cert, if the authority signed it. It reads no
// clock, so that a wrong one cannot cut a node off.
func Verify(authorityCert, cert []byte) (Peer, error) {
	leaf, err := signedBy(authorityCert, cert)
	if err != nil {
		return Peer{}, err
	}
	return holder(leaf)
}

func holder(leaf *x509.Certificate) (Peer, error) {
	number, named := strings.CutPrefix(leaf.Subject.CommonName, nodePrefix)
	node, err := strconv.ParseUint(number, 10, 32)
	public, ok := leaf.PublicKey.(ed25519.PublicKey)
	if !named || err != nil || !ok {
		return Peer{}, errors.New("the certificate is not a node's")
	}
	return Peer{Node: ids.Node(node), PublicKey: public}, nil
}

func signedBy(authorityCert, cert []byte) (*x509.Certificate, error) {
	issuer, err := parseAuthority(authorityCert)
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(cert)
	if err != nil {
		return nil, fmt.Errorf("the certificate is damaged: %w", err)
	}
	if leaf.CheckSignatureFrom(issuer) != nil {
		return nil, fmt.Errorf("the certificate is from another cluster: it names %q, and the authority of %q did not sign it",
			clusterOf(leaf), clusterOf(issuer))
	}
	return leaf, nil
}

// template has the dates that X.509 insists on, set so that they never matter.
func template(commonName string) *x509.Certificate {
	return &x509.Certificate{
		Subject:               pkix.Name{CommonName: commonName},
		NotBefore:             time.Unix(0, 0),
		NotAfter:              time.Date(9999, time.December, 31, 23, 59, 59, 0, time.UTC),
		BasicConstraintsValid: true,
	}
}

func sign(cert *x509.Certificate, public ed25519.PublicKey, issuer *x509.Certificate, key Key) ([]byte, error) {
	private, err := key.private()
	if err != nil {
		return nil, err
	}
	return x509.CreateCertificate(rand.Reader, cert, issuer, public, private)
}

func parseAuthority(der []byte) (*x509.Certificate, error) {
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, fmt.Errorf("the authority's certificate is damaged: %w", err)
	}
	return cert, nil
}

func clusterOf(cert *x509.Certificate) string { return strings.Join(cert.Subject.Organization, ",") }
