// Package node assembles one node on whatever host it is given, real or
// simulated. It opens no sockets of its own.
//
// A node has a file with its identity, disks that it knows by their labels and,
// once it has founded or joined a cluster, a running member.
package node

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/pki"
)

// readyWait is how long Init and Join wait for the catalog. The member goes on
// trying after that.
const readyWait = time.Minute

// ErrMember means that Init or Join was called on a member of a cluster.
var ErrMember = errors.New("already a member of a cluster")

var errClosed = errors.New("the node is stopping")

// Node is a running node. It is an admin.Host and an nbd.Backend.
type Node struct {
	config Config
	file   *file
	member atomic.Pointer[member]

	turn   chan struct{}   // Held while the member is started or stopped.
	ctx    context.Context // Ends, with the cause, when the node fails or closes.
	cancel context.CancelCauseFunc
	failed chan error
	close  func() error
}

// Start starts the node in c.Dir. On a new directory it waits for Init or Join.
// It does not wait for other nodes.
func Start(c Config) (*Node, error) {
	n := &Node{config: c.withDefaults(), turn: make(chan struct{}, 1), failed: make(chan error, 1)}
	n.ctx, n.cancel = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.stop)
	if err := n.start(); err != nil {
		_ = n.Close() // Only the listener is open, and err is the news.
		return nil, err
	}
	return n, nil
}

func (n *Node) start() (err error) {
	c := n.config
	if err := c.check(); err != nil {
		return err
	}
	if n.file, err = openFile(c.FS, c.Dir); err != nil {
		return err
	}
	if r := n.file.record(); r.Synced {
		if err := c.Format.CheckReads("the cluster", r.Format); err != nil {
			return err
		}
	}
	if err := checkCatalog(c, n.file.record()); err != nil {
		return err
	}
	if !n.file.record().hasIdentity() {
		return prepare(c, n.file)
	}
	return n.startMember()
}

func (n *Node) startMember() error {
	m, err := startMember(n.config, n.file, n.fail)
	n.member.Store(m)
	return err
}

// Init founds a cluster of this node alone, and returns when it is ready.
func (n *Node) Init(ctx context.Context) error {
	return n.enter(ctx,
		func(context.Context) error { return found(n.file) },
		func(r *record) bool { return r.Founding != nil })
}

// Join makes the node a member of the cluster that made the token. It returns
// when the node has the catalog, and the catalog has its disks.
func (n *Node) Join(ctx context.Context, token string) error {
	t, err := pki.ParseToken(token)
	if err != nil {
		return err
	}
	return n.enter(ctx,
		func(ctx context.Context) error { return join(ctx, n.config, n.file, t) },
		func(r *record) bool { return bytes.Equal(pki.Fingerprint(r.Identity.Authority), t.Fingerprint) })
}

// enter makes the node a member. begin saves an identity; begun recognises one
// that an interrupted call of the same kind has saved.
func (n *Node) enter(ctx context.Context, begin func(context.Context) error, begun func(*record) bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(n.ctx, func() { cancel(context.Cause(n.ctx)) })()

	if err := n.identify(ctx, begin, begun); err != nil {
		return err
	}
	select {
	case <-n.member.Load().ready:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(readyWait):
		return refuse("the node was let in, but has not caught up with the cluster yet\n" +
			"It keeps trying. Check its log, and that the nodes can all reach each other.")
	}
}

func (n *Node) identify(ctx context.Context, begin func(context.Context) error, begun func(*record) bool) error {
	select {
	case n.turn <- struct{}{}:
		defer func() { <-n.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	switch r := n.file.record(); {
	case n.ctx.Err() != nil:
		return context.Cause(n.ctx)
	case r.hasIdentity() && !r.Synced && begun(r):
		return nil
	case r.hasIdentity():
		return fmt.Errorf("node %q is %w\nA new node needs an empty --dir. See: kelpie status", n.Name(), ErrMember)
	}
	// Another node may have taken the disks since Start.
	if _, err := survey(n.config, n.file.record()); err != nil {
		return err
	}
	// The host may have been given its address since then.
	if n.config.FindAddress != nil {
		n.config.Address = n.config.FindAddress(n.config.Address).Best
	}
	if err := begin(ctx); err != nil {
		return err
	}
	if err := n.startMember(); err != nil {
		n.fail(err)
		return err
	}
	return nil
}

// Name returns the node's name.
func (n *Node) Name() string { return n.config.Name }

// Failed delivers the reason why the node cannot go on. Close it then.
func (n *Node) Failed() <-chan error { return n.failed }

func (n *Node) fail(err error) {
	n.cancel(err)
	select {
	case n.failed <- err:
	default:
	}
}

// Close stops the node and waits for its goroutines. It does not wait for peers
// that are gone. Close the devices that it has opened first.
func (n *Node) Close() error { return n.close() }

func (n *Node) stop() error {
	n.cancel(errClosed)
	n.turn <- struct{}{}
	if m := n.member.Load(); m != nil {
		return m.close()
	}
	return n.config.Listener.Close()
}
