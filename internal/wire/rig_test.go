package wire

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/simnet"
)

const (
	opEcho Op = iota + 1
	opHold    // Waits for rig.release, or for its context.
	opCustom
)

// rig is a cluster's authority, catalog and network.
type rig struct {
	testing.TB
	net       *simnet.Net // Nil on loopback.
	cluster   ids.Cluster
	authority pki.Authority
	release   chan struct{}

	addresses, removed sync.Map // By node.
	mu                 sync.Mutex
	held               int // Handlers of opHold that are waiting.
}

func newRig(tb testing.TB, n *simnet.Net) *rig {
	cluster := ids.Random[ids.Cluster]()
	return &rig{TB: tb, net: n, cluster: cluster, authority: must(pki.NewAuthority(cluster)), release: make(chan struct{})}
}

func simulate(t *testing.T, test func(r *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) { test(newRig(t, simnet.New(1))) })
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func host(node ids.Node) string { return fmt.Sprint("n", node) }

func (r *rig) identity(node ids.Node) pki.Identity {
	key := must(pki.NewKey())
	cert := must(r.authority.Issue(node, key.Public()))
	return pki.Identity{Cluster: r.cluster, Node: node, Key: key, Cert: cert, Authority: r.authority.Cert}
}

// config listens on address, but does not tell the catalog.
func (r *rig) config(node ids.Node, address string) Config {
	var network Network = TCP{}
	if r.net != nil {
		network = r.net.Host(strings.Split(address, ":")[0])
	}
	listener := must(network.Listen(address))
	return Config{
		Network: network, Listener: listener, Address: listener.Addr().String(), Identity: r.identity(node),
		Resolve: func(node ids.Node) (string, bool) {
			address, ok := r.addresses.Load(node)
			return fmt.Sprint(address), ok
		},
		Admit: func(p pki.Peer) error {
			if _, ok := r.removed.Load(p.Node); ok {
				return fmt.Errorf("node %d was removed", p.Node)
			}
			return nil
		},
	}
}

// listed is config at the node's usual address, which the catalog has.
func (r *rig) listed(node ids.Node) Config {
	address := "127.0.0.1:0"
	if r.net != nil {
		address = host(node) + ":7000"
	}
	config := r.config(node, address)
	r.addresses.Store(node, config.Address)
	return config
}

func (r *rig) node(node ids.Node, setup ...func(*Endpoint)) *Endpoint {
	return r.start(r.listed(node), setup...)
}

func (r *rig) start(config Config, setup ...func(*Endpoint)) *Endpoint {
	e := must(New(config))
	e.Handle(opEcho, func(_ context.Context, _ ids.Node, req Message) (Message, error) { return req, nil })
	e.Handle(opHold, r.hold)
	for _, f := range setup {
		f(e)
	}
	e.Start()
	r.Cleanup(func() { _ = e.Close() })
	return e
}

func custom(h Handler) func(*Endpoint) { return func(e *Endpoint) { e.Handle(opCustom, h) } }

func (r *rig) hold(ctx context.Context, _ ids.Node, _ Message) (Message, error) {
	r.addHeld(1)
	defer r.addHeld(-1)
	select {
	case <-r.release:
		return Message{}, nil
	case <-ctx.Done():
		return Message{}, ctx.Err()
	}
}

func (r *rig) addHeld(n int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held += n
	return r.held
}

func pattern(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8)}).Read(b)
	return b
}

// echo checks that a head and a body come back as they went.
func (r *rig) echo(e *Endpoint, to ids.Node, headSize, bodySize int) {
	r.Helper()
	head, body := pattern(headSize), pattern(bodySize)
	reply, err := e.Call(r.Context(), to, opEcho, head, body[:bodySize/3], nil, body[bodySize/3:])
	defer reply.Body.Release()
	if err != nil || !bytes.Equal(reply.Head, head) || !bytes.Equal(reply.Bytes(), body) {
		r.Errorf("an echo of %d+%d bytes gave %d+%d that differ, or an error: %v",
			headSize, bodySize, len(reply.Head), len(reply.Bytes()), err)
	}
}

// call returns the error of a call, and drops its reply.
func call(ctx context.Context, e *Endpoint, to ids.Node, op Op, body ...[]byte) error {
	reply, err := e.Call(ctx, to, op, nil, body...)
	reply.Body.Release()
	return err
}

// flood starts calls that must all succeed, and returns a wait for them.
func (r *rig) flood(e *Endpoint, to ids.Node, op Op, calls int, body []byte) (wait func()) {
	var all sync.WaitGroup
	for range calls {
		all.Go(func() { r.ok(call(r.Context(), e, to, op, body)) })
	}
	return all.Wait
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Error(err)
	}
}

func (r *rig) fails(err, want error, text string) {
	r.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), text) {
		r.Errorf("got error %v, want %q with %q", err, want, text)
	}
}

func (r *rig) remote(err error, text string) {
	r.Helper()
	if e, ok := errors.AsType[*RemoteError](err); !ok || !strings.Contains(e.Message, text) || errors.Is(err, ErrUnreachable) {
		r.Errorf("got error %v, want a RemoteError with %q", err, text)
	}
}

func (r *rig) refused(err error, text string) {
	r.Helper()
	if e, ok := errors.AsType[*RefusedError](err); !ok || !strings.Contains(e.Reason, text) {
		r.Errorf("got error %v, want a RefusedError with %q", err, text)
	}
	r.fails(err, ErrUnreachable, text)
}

// within checks how long f takes on the simulator's clock.
func (r *rig) within(limit time.Duration, f func()) {
	r.Helper()
	start := time.Now()
	if f(); time.Since(start) > limit {
		r.Errorf("took %v, more than %v", time.Since(start), limit)
	}
}

func (r *rig) timeout(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(r.Context(), d)
	r.Cleanup(cancel)
	return ctx
}

func openConns(e *Endpoint) int {
	e.roster.mu.Lock()
	defer e.roster.mu.Unlock()
	return len(e.roster.conns)
}
