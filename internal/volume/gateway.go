// Package volume serves a cluster's volumes as block devices. It maps offsets to
// objects, and sees to it that one client at a time writes each volume.
package volume

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/wire"
	"github.com/kelpie/kelpie/nbd"
)

// syncTimeout is how long opening a volume waits for news from the leader. Without
// a quorum it then goes by what this node knows.
const syncTimeout = time.Second

// What one gateway asks of a volume's writer on another.
const (
	opPause wire.Op = 0x0600 + iota
	opFill
)

// Consensus is what a gateway needs of its node's part in the catalog.
type Consensus interface {
	catalog.Proposer
	// Sync returns once this node has applied all that was committed before.
	Sync(context.Context) error
	// Synced is closed once that has happened since the node started.
	Synced() <-chan struct{}
	Leader() ids.Node
}

// File is a small file in the node's directory.
type File interface {
	// Read fails with fs.ErrNotExist before the first Write.
	Read() ([]byte, error)
	// Write replaces all of it at once.
	Write([]byte) error
}

// Config holds the parts of the node that a gateway runs in.
type Config struct {
	Self      ids.Node
	Catalog   *catalog.Catalog
	Consensus Consensus
	Replicas  *replica.Service
	Endpoint  *wire.Endpoint // It must not have started.
	Visits    File
	Log       *slog.Logger
}

// Gateway is one node's door to every volume. It is an nbd.Backend.
type Gateway struct {
	node    Config
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
	guests  *guestbook

	// mu guards these, and the state of every session and tenure.
	mu       sync.Mutex
	sessions map[catalog.Ref][]*session
	tenures  map[ids.Volume]*tenure
	traffic  *ledger
}

// NewGateway starts a gateway.
func NewGateway(c Config) *Gateway {
	g := &Gateway{node: c, sessions: map[catalog.Ref][]*session{}, tenures: map[ids.Volume]*tenure{}, traffic: newLedger()}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	g.guests = openGuestbook(&g.node)
	wire.HandleJSON(c.Endpoint, opPause, g.pause)
	wire.HandleJSON(c.Endpoint, opFill, g.fill)
	g.running.Go((&caretaker{gateway: g}).run)
	g.running.Go(g.share)
	g.running.Go(func() { g.guests.follow(g.ctx) })
	g.running.Go(func() { g.guests.keep(g.ctx) })
	return g
}

// Close stops the gateway. Its clients' claims stay in the catalog, so that they
// can go on after a restart.
func (g *Gateway) Close() {
	g.mu.Lock()
	g.cancel()
	g.mu.Unlock()
	g.running.Wait()
}

func (g *Gateway) state() *catalog.State { return g.node.Catalog.State() }

// State returns a state that shows what was just done through other nodes, unless
// there is no quorum.
func (g *Gateway) State(ctx context.Context) (*catalog.State, error) {
	_, err := g.refresh(ctx)
	return g.state(), err
}

// refresh reports whether the catalog has caught up with the leader's. See syncTimeout.
func (g *Gateway) refresh(ctx context.Context) (fresh bool, err error) {
	select {
	case <-g.node.Consensus.Synced():
	case <-ctx.Done():
		return false, fmt.Errorf("%w: this node has not reached a quorum since it started", nbd.ErrDisconnect)
	}
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	return g.node.Consensus.Sync(ctx) == nil, nil
}

// List returns the names of the volumes.
func (g *Gateway) List(ctx context.Context, _ nbd.Peer) ([]string, error) {
	state, err := g.State(ctx)
	if err != nil {
		return nil, err
	}
	var names []string
	for v := range state.Volumes() {
		names = append(names, v.Name)
	}
	return names, nil
}

// Open opens a volume, or the snapshot NAME@SNAP, for one NBD connection.
func (g *Gateway) Open(ctx context.Context, peer nbd.Peer, name string) (nbd.Device, error) {
	return g.open(ctx, name, identify(peer))
}

// Attach is Open for a client within this process.
func (g *Gateway) Attach(ctx context.Context, name string, c catalog.Client) (nbd.Device, error) {
	return g.open(ctx, name, connection{client: c, multiple: !c.Shared})
}

func (g *Gateway) open(ctx context.Context, name string, c connection) (nbd.Device, error) {
	fresh, err := g.refresh(ctx)
	if err != nil {
		return nil, err
	}
	state := g.state()
	ref, err := state.Resolve(name)
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		return nil, fmt.Errorf("%w: %s", nbd.ErrNotFound, cause)
	}
	v := state.Volume(ref.Volume)
	if ref.Layer == 0 && v.Load != nil {
		return nil, fmt.Errorf("%w: volume %q is receiving a snapshot", nbd.ErrPermission, v.Name)
	}
	d, err := g.admit(name, ref, v, fresh, c)
	if err != nil {
		return nil, err
	}
	if err := d.awaitPredecessors(ctx); err != nil {
		_ = d.Close(true) // It cannot fail.
		return nil, err
	}
	return d, nil
}

// Clients describes the clients that have a volume open through this gateway.
func (g *Gateway) Clients(volume ids.Volume) []string { return g.Readers(catalog.Ref{Volume: volume}) }

// Readers is Clients for a snapshot.
func (g *Gateway) Readers(ref catalog.Ref) []string {
	g.mu.Lock()
	defer g.mu.Unlock()
	var names []string
	for _, s := range g.sessions[ref] {
		names = append(names, s.client.Name)
	}
	slices.Sort(names)
	return names
}

// Shrink discards the end of a volume that nobody writes.
func (g *Gateway) Shrink(ctx context.Context, volume ids.Volume, size int64) error {
	state := g.state()
	v := state.Volume(volume)
	if v == nil || v.Deleted {
		return replica.ErrDeleted
	}
	if err := cmp.Or(v.CheckLoaded(), state.CheckUnclaimed(v)); err != nil {
		return err
	}
	if err := catalog.CheckSize(size); err != nil {
		return err
	}
	d := g.connect(v, 0, connection{client: ownClient("kelpie volume resize")})
	defer d.Close(true)
	w, err := d.session.writer(ctx)
	if err == nil {
		err = d.Trim(ctx, size, v.Size-size)
	}
	if err != nil {
		return err
	}
	return g.node.Consensus.Propose(ctx, catalog.ResizeVolume{Volume: volume, Size: size, From: v.Size, Generation: w.Generation()})
}

// writerOf returns the writer that a client has here for a volume, or nil.
func (g *Gateway) writerOf(volume ids.Volume) *replica.Writer {
	g.mu.Lock()
	defer g.mu.Unlock()
	if t := g.tenures[volume]; t != nil && !t.leaving && t.writer != nil && !t.writer.Ended() {
		return t.writer
	}
	return nil
}

// start runs f until Close, unless that has been called.
func (g *Gateway) start(f func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() == nil {
		g.running.Go(f)
	}
}

// awaitNews waits for a state to be superseded, but no longer than limit.
func awaitNews(ctx context.Context, state *catalog.State, limit time.Duration) error {
	select {
	case <-state.Superseded():
	case <-time.After(limit):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

func refuse(cause catalog.Cause, format string, args ...any) error {
	return &catalog.Refusal{Cause: cause, Message: fmt.Sprintf(format, args...)}
}
