package wire

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/kelpie/kelpie/internal/pki"
)

const (
	// maxEnrolments is apart from maxHandshakes, so that joiners who wait for
	// a leader cannot keep the voters from reaching each other.
	maxEnrolments = 32
	// enrollTimeout leaves time for an election.
	enrollTimeout = 30 * time.Second
)

// Anyone may ask to enroll, so the request is small.
var (
	enrollRequestLimits = limits{body: 64 << 10}
	enrollReplyLimits   = limits{head: MaxHead, body: 1 << 20}
)

// ErrWrongCluster means that the node at an address is not of the cluster whose
// fingerprint was given.
var ErrWrongCluster = errors.New("the node there is not of the cluster that made the token: check the address, or get a new token")

// Enroll sends a joining node's request to the node at addr, and returns what
// its Config.Enroll answered. Nothing is sent unless the node proves that the
// authority with the given fingerprint has signed its certificate.
func Enroll(ctx context.Context, n Network, addr string, fingerprint, request []byte) ([]byte, error) {
	f := frame{kind: kindRequest, body: [][]byte{request}}
	if err := f.check(enrollRequestLimits); err != nil {
		return nil, err
	}
	h, reply, err := exchange(ctx, n, addr, fingerprint, f)
	defer reply.Body.Release()
	switch {
	case err != nil:
		return nil, cmp.Or(ctx.Err(), fmt.Errorf("%s is %w: %w", addr, ErrUnreachable, err))
	case h.kind == kindError:
		return nil, &RemoteError{Message: string(reply.Head)}
	case h.kind != kindReply:
		return nil, fmt.Errorf("%s is %w: %w", addr, ErrUnreachable, h.unexpected())
	}
	return bytes.Clone(reply.Bytes()), nil
}

func exchange(ctx context.Context, n Network, addr string, fingerprint []byte, f frame) (header, Message, error) {
	raw, err := dialRaw(ctx, n, addr, Sound)
	if err != nil {
		return header{}, Message{}, err
	}
	c := newConn(raw, new(traffic), tls.Client, newTLSConfig())
	defer c.close(net.ErrClosed)
	defer context.AfterFunc(ctx, func() { c.close(ctx.Err()) })()

	c.setTimeout(handshakeTimeout)
	if err := c.checkAuthority(fingerprint); err != nil {
		return header{}, Message{}, err
	}
	if _, err := c.greet(newHello(purposeEnroll, "")); err != nil {
		return header{}, Message{}, err
	}
	c.setTimeout(enrollTimeout + handshakeTimeout) // Long enough to hear of the other side's timeout.
	if err := f.writeTo(c.tls); err != nil {
		return header{}, Message{}, err
	}
	return c.readFrame(enrollReplyLimits)
}

func (c *conn) checkAuthority(fingerprint []byte) error {
	if err := c.tls.Handshake(); err != nil {
		return err
	}
	chain := c.tls.ConnectionState().PeerCertificates
	if len(chain) < 2 || !bytes.Equal(pki.Fingerprint(chain[1].Raw), fingerprint) {
		return ErrWrongCluster
	}
	// The authority's certificate is public: showing it proves nothing.
	if _, err := pki.Verify(chain[1].Raw, chain[0].Raw); err != nil {
		return ErrWrongCluster
	}
	return nil
}

// enrolment returns the service for a joining node.
func (a *acceptor) enrolment(c *conn) (func() error, error) {
	if a.config.Enroll == nil {
		return nil, errors.New("it enrolls no nodes")
	}
	if !a.enrolments.TryAcquire(1) {
		return nil, busyError("too many nodes are joining at once: try again")
	}
	return func() error {
		defer a.enrolments.Release(1)
		return cmp.Or(c.serveEnroll(a.config.Enroll), net.ErrClosed)
	}, nil
}

func (c *conn) serveEnroll(enroll func(context.Context, []byte) ([]byte, error)) error {
	c.setTimeout(handshakeTimeout)
	h, req, err := c.readFrame(enrollRequestLimits)
	if err != nil {
		return err
	}
	defer req.Body.Release()
	if h.kind != kindRequest {
		return h.unexpected()
	}
	ctx, cancel := context.WithTimeout(c.ctx, enrollTimeout)
	defer cancel()
	reply, err := enroll(ctx, bytes.Clone(req.Bytes()))
	f := frame{kind: kindReply, id: h.id, body: [][]byte{reply}}
	if err = cmp.Or(err, f.check(enrollReplyLimits)); err != nil {
		f = errorFrame(h.id, err)
	}
	c.setTimeout(handshakeTimeout)
	return f.writeTo(c.tls)
}
