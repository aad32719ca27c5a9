package wire

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/pki"
)

// roster knows every open connection, and decides who may have one.
type roster struct {
	authority []byte
	admit     func(pki.Peer) error

	mu     sync.Mutex
	conns  map[uint64]listedConn // By id: addresses would vary the order of a simulation.
	lastID uint64
	closed bool
}

type listedConn struct {
	*conn
	peer *pki.Peer // It is nil until it is known.
}

func (r *roster) list() []listedConn {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.conns))
}

// add lists c until it ends, or ends it at once if the roster is closed.
func (r *roster) add(c *conn) {
	cancel := c.cancel
	c.cancel = func(cause error) {
		cancel(cause)
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.conns, c.id)
	}
	r.mu.Lock()
	r.lastID++
	c.id = r.lastID
	r.conns[c.id] = listedConn{conn: c}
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
	if _, open := r.conns[c.id]; open {
		r.conns[c.id] = listedConn{c, &peer}
	}
	r.mu.Unlock()
	return r.admit(peer)
}

func (r *roster) recheck() {
	for _, c := range r.list() {
		if c.peer == nil {
			continue
		}
		if err := r.admit(*c.peer); err != nil {
			c.close(fmt.Errorf("it is no longer admitted: %w", err))
		}
	}
}

func (r *roster) close() {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	for _, c := range r.list() {
		c.close(errClosed)
	}
}
