package nbd

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	mathrand "math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// pipes is a listener for in-memory connections.
type pipes struct {
	conns  chan net.Conn
	errors chan error // For Accept to return.
	closed chan struct{}
	once   sync.Once
}

func newPipes() *pipes {
	return &pipes{conns: make(chan net.Conn), errors: make(chan error), closed: make(chan struct{})}
}

func (p *pipes) Accept() (net.Conn, error) {
	select {
	case c := <-p.conns:
		return c, nil
	case err := <-p.errors:
		return nil, err
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipes) Close() error   { p.once.Do(func() { close(p.closed) }); return nil }
func (p *pipes) Addr() net.Addr { return &net.UnixAddr{Name: "pipe"} }

func (p *pipes) dial() net.Conn {
	client, server := net.Pipe()
	p.conns <- server
	return client
}

// rig is a server of 8 GiB of memory, on a fake clock. It starts at the first dial.
type rig struct {
	*testing.T
	*memory
	server   *Server
	tls      *tls.Config
	listener *pipes
}

func simulate(t *testing.T, story func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		m := newMemory(8 << 30)
		story(&rig{T: t, memory: m, server: &Server{Backend: m}})
	})
}

func (r *rig) dial() net.Conn {
	if r.listener == nil {
		r.listener = newPipes()
		serve(r.T, r.server, r.listener, r.tls)
	}
	return r.listener.dial()
}

func (r *rig) connect(opts ClientOptions) *Client { return connect(r.T, r.dial(), opts) }

// serve runs s on l until the test ends.
func serve(t testing.TB, s *Server, l net.Listener, config *tls.Config) {
	served := make(chan error, 1)
	go func() { served <- s.ServeTLS(l, config) }()
	t.Cleanup(func() {
		_ = s.Shutdown(t.Context()) // That has ended by now.
		must(t, <-served)
	})
}

// serveUnix runs s on a Unix socket until the test ends, and returns its path.
func serveUnix(t testing.TB, s *Server) string {
	path := filepath.Join(shortTempDir(t), "s")
	l, err := net.Listen("unix", path)
	must(t, err)
	serve(t, s, l, nil)
	return path
}

// shortTempDir leaves out the test's name, because a socket's path must be short.
func shortTempDir(t testing.TB) string {
	dir, err := os.MkdirTemp("", "nbd")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func dialUnix(t testing.TB, path string) net.Conn {
	conn, err := net.Dial("unix", path)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func connect(t testing.TB, conn net.Conn, opts ClientOptions) *Client {
	t.Helper()
	c, err := Connect(t.Context(), conn, "disk", opts)
	must(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// background runs f, and returns a channel for its result.
func background(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}

func shutdownWithin(s *Server, limit time.Duration) <-chan error {
	return background(func() error {
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		return s.Shutdown(ctx)
	})
}

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t fataler, err error) { t.Helper(); wantError(t, err, nil) }

func wantError(t fataler, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Fatalf("got error %v, want %v", got, want)
	}
}

func wantEqual[T comparable](t fataler, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

func pattern(seed byte, n int) []byte {
	p := make([]byte, n)
	_, _ = mathrand.NewChaCha8([32]byte{seed}).Read(p)
	return p
}

// mutualTLS returns a configuration for both sides, with one self-signed certificate.
func mutualTLS(t testing.TB) *tls.Config {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), DNSNames: []string{"localhost"},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageDigitalSignature,
	}
	template.Subject.CommonName = "localhost"
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	leaf, err := x509.ParseCertificate(der)
	must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(leaf)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		ServerName:   "localhost", RootCAs: pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	}
}
