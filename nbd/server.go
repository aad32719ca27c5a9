package nbd

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

const (
	defaultMaxConns = 4096

	// maxRefusals bounds the connections past the limit that are being told so.
	// Any more are closed without a word.
	maxRefusals = 64

	// maxListings bounds the lists of exports that wait for clients to read them.
	maxListings = 16

	// handshakeTimeout frees the place of a client that never chooses an export.
	handshakeTimeout = 30 * time.Second
	// refusalTimeout leaves a refused client time for TLS and a few options.
	refusalTimeout = 3 * time.Second

	// Clients that open no export get warnBurst warnings, and then one in each
	// warnInterval, so that they cannot fill the log.
	warnBurst    = 3
	warnInterval = 10 * time.Second

	// acceptPause lets descriptors or memory come free before the next Accept.
	acceptPause = 100 * time.Millisecond
)

// Server serves the exports of a Backend. Set its fields before the first call
// to Serve, and do not copy it afterwards.
type Server struct {
	// Backend holds the exports.
	Backend Backend
	// MaxConns limits the connections over all listeners; 0 means 4096. A client
	// past the limit gets a refusal that names it.
	MaxConns int
	// Log, if set, hears of refused and broken connections.
	Log *slog.Logger

	running sync.WaitGroup // Calls to Serve, and connections.

	mu        sync.Mutex
	stopped   bool
	memory    *sharedMemory
	listings  *semaphore.Weighted
	warnings  *rate.Limiter
	listeners map[*net.Listener]struct{} // By address: a listener need not be comparable.
	conns     map[*conn]struct{}
	refusals  int // How many of conns are past the limit.
}

// Serve serves the clients of l, and closes l when it returns. It returns nil
// after Shutdown, or else the error that broke l. Running out of file descriptors
// only delays it. It may be called for several listeners at once.
func (s *Server) Serve(l net.Listener) error { return s.ServeTLS(l, nil) }

// ServeTLS is Serve for clients that must use STARTTLS. If config is nil, none can.
// With TLS, those that have yet to open an export get a quarter of MaxConns, beyond
// which the oldest is dropped.
func (s *Server) ServeTLS(l net.Listener, config *tls.Config) error {
	defer l.Close()
	if !s.addListener(&l) {
		return nil
	}
	defer s.removeListener(&l)
	strangers := lobby{size: max(s.limit()/lobbyShare, 1)}
	for starved := false; ; {
		socket, err := l.Accept()
		switch {
		case err == nil:
			starved = false
			c := newConn(socket)
			if s.start(c, config) && config != nil {
				strangers.enter(c)
			}
		case s.isStopped():
			return nil
		case isPassing(err):
			if !starved {
				s.log().Warn("cannot accept NBD connections for now", "error", err)
			}
			starved = true
			time.Sleep(acceptPause)
		default:
			return fmt.Errorf("accept NBD connections: %w", err)
		}
	}
}

// Shutdown stops accepting connections and reading requests, answers the requests
// in flight, and closes every connection. If ctx ends first it cancels those
// requests, leaves them unanswered so that clients can resend them, and returns
// the error of ctx. Either way it returns only when every Device is closed.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.stopped = true
	listeners := slices.Collect(maps.Keys(s.listeners))
	conns := slices.Collect(maps.Keys(s.conns))
	s.mu.Unlock()

	for _, l := range listeners {
		_ = (*l).Close() // It may be closed already.
	}
	for _, c := range conns {
		c.drain()
	}
	var err error
	for _, c := range conns {
		select {
		case <-c.closed:
		case <-ctx.Done():
			err = ctx.Err()
			c.abort(errShutdown)
		}
	}
	s.running.Wait()
	return err
}

func (s *Server) addListener(l *net.Listener) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return false
	}
	if s.listeners == nil {
		s.listeners = map[*net.Listener]struct{}{}
		s.conns = map[*conn]struct{}{}
		s.listings = semaphore.NewWeighted(maxListings)
		s.warnings = rate.NewLimiter(rate.Every(warnInterval), warnBurst)
		s.memory = cmp.Or(s.memory, newSharedMemory(sharedBytes))
	}
	s.listeners[l] = struct{}{}
	s.running.Add(1)
	return true
}

func (s *Server) removeListener(l *net.Listener) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.listeners, l)
	s.running.Done()
}

func (s *Server) isStopped() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.stopped
}

// start serves c, and reports whether it is within the limit.
func (s *Server) start(c *conn, config *tls.Config) bool {
	refused, ok := s.addConn(c)
	if !ok {
		_ = c.socket.Close()
		return false
	}
	log := s.log().With("client", c.socket.RemoteAddr())
	backend, timeout := s.Backend, handshakeTimeout
	if refused {
		if s.warnings.Allow() {
			log.Warn("refusing an NBD connection past the limit", "limit", s.limit())
		}
		backend, timeout = fullBackend{s.limit()}, refusalTimeout
	}
	s.running.Go(func() {
		err := c.serve(newHandshake(c, backend, config, s.listings, log), timeout, s.memory)
		s.removeConn(c, refused) // First, so that a client that sees the close finds its place free.
		c.close()
		if routine(err) || !c.transmitting.Load() && !s.warnings.Allow() {
			log.Debug("NBD connection ended", "cause", err)
		} else {
			log.Warn("NBD connection broke", "cause", err)
		}
	})
	return !refused
}

func (s *Server) addConn(c *conn) (refused, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	refused = len(s.conns)-s.refusals >= s.limit()
	if s.stopped || refused && s.refusals == maxRefusals {
		return refused, false
	}
	if refused {
		s.refusals++
	}
	s.conns[c] = struct{}{}
	return refused, true
}

func (s *Server) removeConn(c *conn, refused bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	if refused {
		s.refusals--
	}
}

func (s *Server) limit() int { return cmp.Or(s.MaxConns, defaultMaxConns) }

func (s *Server) log() *slog.Logger { return cmp.Or(s.Log, slog.New(slog.DiscardHandler)) }

// isPassing reports whether a listener that returned err can still be used.
func isPassing(err error) bool {
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && (errno.Temporary() || errno == syscall.ENOBUFS || errno == syscall.ENOMEM)
}

// fullBackend is what a client past the connection limit talks to.
type fullBackend struct{ limit int }

func (b fullBackend) List(context.Context, Peer) ([]string, error)       { return nil, b.refusal() }
func (b fullBackend) Open(context.Context, Peer, string) (Device, error) { return nil, b.refusal() }

func (b fullBackend) refusal() error {
	return fmt.Errorf("the server is at its limit of %d connections; close one and try again: %w", b.limit, ErrPermission)
}
