package access

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/pki"
)

// NewTLS returns the configuration of an NBD port that is reached as hosts. state
// returns a catalog that has the cluster's authority, and may wait for one.
//
// The server's key lives only in memory, and its certificate is signed for each
// handshake. So there is nothing to renew, and it names the address that was dialled.
func NewTLS(state func(context.Context) (*catalog.State, error), hosts ...string) (*tls.Config, error) {
	key, err := pki.NewKey()
	if err != nil {
		return nil, err
	}
	forClient := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		s, err := state(hello.Context())
		if err != nil {
			return nil, err
		}
		dialled, _, _ := net.SplitHostPort(hello.Conn.LocalAddr().String())
		cert, err := s.Authority.ServerCertificate(key, append(slices.Clip(hosts), dialled)...)
		if err != nil {
			return nil, err
		}
		// The grant is judged later, when the client can be told why it is refused.
		verify := func(c tls.ConnectionState) error {
			_, err := identify(s, c)
			return err
		}
		return &tls.Config{
			Certificates: []tls.Certificate{*cert}, ClientAuth: tls.RequireAnyClientCert, VerifyConnection: verify,
			MinVersion: tls.VersionTLS13, SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		}, nil
	}
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: forClient}, nil
}

func identify(s *catalog.State, c tls.ConnectionState) (pki.Client, error) {
	if len(c.PeerCertificates) == 0 {
		return pki.Client{}, errors.New("no certificate was shown")
	}
	return pki.VerifyClient(s.Authority.Cert, c.PeerCertificates[0].Raw)
}
