package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// suspectEvery spaces the complaints about one disk.
	suspectEvery = 200 * time.Millisecond
	// verdictTimeout covers an election, a lease and a probe.
	verdictTimeout = 3 * time.Second
	pingTimeout    = 300 * time.Millisecond
	// retryDirect is how often a broken link is tried again.
	retryDirect = time.Second
)

// peers finds the way to each disk. It reports those that do not answer to the
// leader, and goes round a link that only this node has lost.
type peers struct {
	self     ids.Node
	catalog  *catalog.Catalog
	endpoint *wire.Endpoint
	complain func(context.Context, ids.Disk) (ids.Node, error)
	tasks    *tasks
	log      *slog.Logger

	suspects sync.Map // The ids.Disk of those with a complaint under way.
	detours  sync.Map // From an ids.Node to the ids.Node that relays to it.
	// rerouted counts detours, so that calls stuck on the old way start again.
	rerouted atomic.Uint64
	late     lateDisks
	relief   *relief
}

func newPeers(c Config, t *tasks) *peers {
	return &peers{self: c.Self, catalog: c.Catalog, endpoint: c.Endpoint, complain: c.Suspect, tasks: t, log: c.Log}
}

func (p *peers) send(ctx context.Context, disk ids.Disk, op wire.Op, head []byte, body [][]byte) (wire.Message, error) {
	d, ok := p.catalog.State().Disks[disk]
	if !ok {
		return wire.Message{}, errStale
	}
	to := d.Node
	if via, ok := p.detours.Load(to); ok {
		to = via.(ids.Node)
	}
	return p.endpoint.Call(ctx, to, op, head, body...)
}

// relay passes on a request for a disk that this node does not have, once.
func (p *peers) relay(ctx context.Context, disk ids.Disk, op wire.Op, req wire.Message) (wire.Message, error) {
	d, ok := p.catalog.State().Disks[disk]
	if !ok || d.Node == p.self || req.Head[relayedAt] != 0 {
		return wire.Message{}, fmt.Errorf("disk %v is not open on this node", disk)
	}
	head := slices.Clone(req.Head)
	head[relayedAt] = 1
	return p.endpoint.Call(ctx, d.Node, op, head, req.Bytes())
}

// failed reports a disk whose answer was err, unless that was a mere refusal.
func (p *peers) failed(disk ids.Disk, err error) {
	switch {
	case slices.ContainsFunc(statuses, func(e error) bool { return errors.Is(err, e) }):
		p.late.note(disk, err)
	case !errors.Is(err, context.Canceled):
		p.suspect(disk)
	}
}

// suspected reports whether a disk has lately kept this node waiting.
func (p *peers) suspected(disk ids.Disk) bool {
	_, ok := p.suspects.Load(disk)
	return ok
}

// suspect asks the leader to look at a disk. If it is ejected, the calls that
// wait for it learn so from the catalog.
func (p *peers) suspect(disk ids.Disk) {
	p.late.note(disk, nil)
	state := p.catalog.State()
	if !state.Up(disk) {
		return
	}
	if _, already := p.suspects.LoadOrStore(disk, nil); already {
		return
	}
	p.tasks.start(func() {
		defer p.suspects.Delete(disk)
		ctx, cancel := context.WithTimeout(p.tasks.ctx, verdictTimeout)
		defer cancel()
		node := state.Disks[disk].Node
		p.endpoint.CheckPath(node)
		// The link is tried meanwhile, so that a detour need not wait for that too.
		var reached bool
		var ping sync.WaitGroup
		ping.Go(func() { reached = p.reaches(node) })
		witness, err := p.complain(ctx, disk)
		ping.Wait()
		if err == nil && witness != 0 && witness != p.self && witness != node && !reached {
			p.detour(node, witness)
		}
		_ = sleep(ctx, suspectEvery) // Cut short only by closing.
	})
}

func (p *peers) reaches(node ids.Node) bool {
	ctx, cancel := context.WithTimeout(p.tasks.ctx, pingTimeout)
	defer cancel()
	return p.endpoint.Ping(ctx, node) == nil
}

// detour sends to node by way of via, for as long as that is the only way.
func (p *peers) detour(node, via ids.Node) {
	old, had := p.detours.Swap(node, via)
	if old != via {
		p.rerouted.Add(1)
	}
	if had {
		return
	}
	p.log.Warn("cannot reach a node that the leader can; relaying", "node", node, "via", via)
	p.tasks.start(func() {
		for sleep(p.tasks.ctx, retryDirect) == nil && !p.reaches(node) {
			if n, ok := p.catalog.State().Nodes[node]; !ok || n.Down {
				break
			}
		}
		p.detours.Delete(node)
		p.rerouted.Add(1)
	})
}
