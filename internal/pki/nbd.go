package pki

import (
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"
)

const (
	// ServerName is in every node's certificate for NBD, so that a client need
	// not care which node it reaches, or by what address.
	ServerName = "kelpie"
	// clientPrefix starts the common name of an NBD client's certificate.
	clientPrefix = "client "
)

// Client is what an NBD client's certificate says of its holder.
type Client struct {
	Name      string
	PublicKey []byte
}

// IssueClient returns a certificate, in DER, for an NBD client. A zero time
// means that it never expires.
//
// Like the server's, it states no key usage. QEMU refuses one that leaves out key
// encipherment, which RFC 8410 forbids for Ed25519.
func (a Authority) IssueClient(c Client, expires time.Time) ([]byte, error) {
	leaf := template(clientPrefix + c.Name)
	leaf.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	if !expires.IsZero() {
		leaf.NotAfter = expires
	}
	return a.issue(leaf, c.PublicKey)
}

// VerifyClient returns the NBD client that holds cert, if the authority signed
// it. The catalog says whether it has expired or been revoked.
func VerifyClient(authorityCert, cert []byte) (Client, error) {
	leaf, err := signedBy(authorityCert, cert)
	if err != nil {
		return Client{}, err
	}
	name, named := strings.CutPrefix(leaf.Subject.CommonName, clientPrefix)
	public, ok := leaf.PublicKey.(ed25519.PublicKey)
	if !named || !ok {
		return Client{}, errors.New("the certificate is not an NBD client's")
	}
	return Client{Name: name, PublicKey: public}, nil
}

// ServerCertificate returns what an NBD server with this key shows its clients.
// It is for ServerName and for hosts, which are names or addresses.
func (a Authority) ServerCertificate(key Key, hosts ...string) (*tls.Certificate, error) {
	private, err := key.private()
	if err != nil {
		return nil, err
	}
	leaf := template(ServerName)
	leaf.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	leaf.DNSNames = []string{ServerName}
	for _, host := range slices.Compact(slices.Sorted(slices.Values(hosts))) {
		if ip, err := netip.ParseAddr(host); err == nil && !ip.IsUnspecified() {
			leaf.IPAddresses = append(leaf.IPAddresses, ip.Unmap().AsSlice())
		} else if err != nil && host != "" {
			leaf.DNSNames = append(leaf.DNSNames, host)
		}
	}
	cert, err := a.issue(leaf, key.Public())
	return &tls.Certificate{Certificate: [][]byte{cert}, PrivateKey: private}, err
}

// CertificatePEM returns a certificate as TLS libraries read it from a file.
func CertificatePEM(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

// PEM returns the key, in full, as TLS libraries read it from a file.
func (k Key) PEM() []byte { return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: k}) }
