package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// Config describes an Endpoint. Its functions are called concurrently.
type Config struct {
	Network  Network
	Listener net.Listener // The endpoint closes it.
	Address  string       // Where other nodes should dial this one.
	Identity pki.Identity

	// Resolve returns a node's address as the catalog has it.
	Resolve func(ids.Node) (addr string, ok bool)
	// Admit judges a peer whose certificate is good, whichever side dialled.
	Admit func(pki.Peer) error
	// Enroll serves joining nodes, which have proved nothing. It may be nil.
	Enroll func(ctx context.Context, request []byte) ([]byte, error)

	Log *slog.Logger // It may be nil.
}

// Endpoint is a node's end of all its connections to other nodes.
type Endpoint struct {
	*local
	handlers handlers
	acceptor *acceptor
	dialer   *dialer
	pool     *pool
	started  chan struct{} // Closed by Start, after which handlers does not change.
	close    func() error
}

// local is what the dialling and the accepting side share.
type local struct {
	config  Config
	address atomic.Pointer[string] // It starts as config.Address.
	tls     atomic.Pointer[tls.Config]
	roster  roster
	paths   paths
	traffic traffic
	ctx     context.Context // Ends with Close.
	tasks   sync.WaitGroup
}

// New returns an endpoint that can call at once, and serves after Start.
func New(config Config) (*Endpoint, error) {
	if config.Network == nil || config.Listener == nil || config.Resolve == nil || config.Admit == nil {
		return nil, errors.New("wire: Config needs Network, Listener, Resolve and Admit")
	}
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	l := &local{config: config, paths: paths{byNode: map[ids.Node]*path{}}}
	l.address.Store(&config.Address)
	if err := l.Show(config.Identity); err != nil {
		return nil, err
	}
	var cancel context.CancelCauseFunc
	l.ctx, cancel = context.WithCancelCause(context.Background())
	l.roster = roster{authority: config.Identity.Authority, admit: config.Admit, conns: map[uint64]listedConn{}}

	e := &Endpoint{local: l, handlers: handlers{}, started: make(chan struct{})}
	e.dialer = &dialer{l, e.CheckPath}
	e.pool = newPool(e.dialer)
	e.acceptor = newAcceptor(l, e.handlers, e.pool)
	e.close = sync.OnceValue(func() error {
		cancel(errClosed)
		err := config.Listener.Close()
		e.pool.close()
		l.paths.close()
		l.roster.close()
		l.tasks.Wait()
		return err
	})
	e.Handle(opPing, e.servePing)
	return e, nil
}

// Handle sets the handler of op. Call it before Start, and once for each op.
func (e *Endpoint) Handle(op Op, h Handler) {
	if e.handlers[op] != nil {
		panic(fmt.Sprintf("wire: op %#04x has two handlers", uint16(op)))
	}
	e.handlers[op] = h
}

// Start begins to serve other nodes, and this one: its calls to itself wait.
func (e *Endpoint) Start() {
	close(e.started)
	e.tasks.Go(e.acceptor.run)
}

// Close ends the listener and all connections, and waits for the handlers that
// serve other nodes.
func (e *Endpoint) Close() error { return e.close() }

// Recheck runs Admit again for every open connection and stream, and closes
// those that it refuses.
func (e *Endpoint) Recheck() { e.roster.recheck() }

// Unreachable reports whether this node has tried to send data to another, and has
// no connection for that. It sends nothing.
func (e *Endpoint) Unreachable(node ids.Node) bool { return e.pool.unreachable(node) }

// Traffic returns how many bytes were sent and received, with TLS's share.
func (e *Endpoint) Traffic() (sent, received int64) {
	return e.traffic.sent.Load(), e.traffic.received.Load()
}

// Show has the node prove itself with id from the next connection on.
func (l *local) Show(id pki.Identity) error {
	cert, err := id.Certificate()
	if err != nil {
		return fmt.Errorf("this node's identity is unusable: %w", err)
	}
	l.tls.Store(newTLSConfig(cert))
	return nil
}

// open starts a connection's life, and the time that its handshake may take.
func (l *local) open(raw net.Conn, side func(net.Conn, *tls.Config) *tls.Conn) *conn {
	c := newConn(raw, &l.traffic, side, l.tls.Load())
	l.roster.add(c)
	c.setTimeout(handshakeTimeout)
	return c
}
