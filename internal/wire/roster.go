package wire

import (
	"fmt"
	"maps"
	"sync"

	"github.com/kelpie/kelpie/internal/pki"
)

// roster knows every open connection, and decides who may have one.
type roster struct {
	authority []byte
	admit     func(pki.Peer) error

	mu     sync.Mutex
	conns  map[*conn]*pki.Peer // The peer is nil until it is known.
	closed bool
}

// add lists c until it ends, or ends it at once if the roster is closed.
func (r *roster) add(c *conn) {
	cancel := c.cancel
	c.cancel = func(cause error) {
		cancel(cause)
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.conns, c)
	}
	r.mu.Lock()
	r.conns[c] = nil
	closed := r.closed
	r.mu.Unlock()
	if closed {
		c.close(errClosed)
	}
}

// identify returns who has proved itself at the other end of c.
func (r *roster) identify(c *conn) (pki.Peer, error) {
	return pki.VerifyChain(r.authority, c.tls.ConnectionState().PeerCertificates)
}

// approve asks whether peer may use c. It records the peer before it asks, so
// that a recheck cannot slip between the two.
func (r *roster) approve(c *conn, peer pki.Peer) error {
	r.mu.Lock()
	if _, open := r.conns[c]; open {
		r.conns[c] = &peer
	}
	r.mu.Unlock()
	return r.admit(peer)
}

func (r *roster) recheck() {
	r.mu.Lock()
	conns := maps.Clone(r.conns)
	r.mu.Unlock()
	for c, peer := range conns {
		if peer == nil {
			continue
		}
		if err := r.admit(*peer); err != nil {
			c.close(fmt.Errorf("it is no longer admitted: %w", err))
		}
	}
}

func (r *roster) close() {
	r.mu.Lock()
	r.closed = true
	conns := maps.Clone(r.conns)
	r.mu.Unlock()
	for c := range conns {
		c.close(errClosed)
	}
}
