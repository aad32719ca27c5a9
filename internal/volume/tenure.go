package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/nbd"
)

const (
	// keepFor is how long a volume is kept for a client that fell silent. QEMU
	// tries to reconnect four times within it.
	keepFor = 10 * time.Second
	// goneEvery is how often a silent client's process is looked for.
	goneEvery = 20 * time.Millisecond
	// drainTimeout is how long the writes of a client that has left may take,
	// before they are left for the next generation to settle.
	drainTimeout = time.Second
	// proposeTimeout is how long one attempt to change the catalog lasts.
	proposeTimeout = 5 * time.Second
)

var (
	errDisplaced = fmt.Errorf("%w: the volume was taken from this client", nbd.ErrPermission)
	errUnwanted  = errors.New("the client has left")
)

// tenure is one client's hold on a volume, from its claim to its release. It
// spans broken connections, and several generations if this node was cut off and
// no other client took the volume meanwhile.
type tenure struct {
	gateway *Gateway
	volume  ids.Volume
	client  catalog.Client
	claim   catalog.ClaimID
	// generation is the last one held. Only the tenure's goroutine uses it.
	generation ids.Generation
	ended      chan struct{}

	owner   *session  // Nil while the client has no connection.
	broke   time.Time // With no owner: when the client fell silent, or zero if it said goodbye.
	leaving bool
	writer  *replica.Writer
	changed chan struct{} // Closed and replaced when any of the above changes.
}

// startTenure runs t. The caller holds the gateway's lock.
func (g *Gateway) startTenure(t *tenure) *tenure {
	t.gateway, t.changed, t.ended = g, make(chan struct{}), make(chan struct{})
	if g.ctx.Err() == nil {
		g.tenures[t.volume] = t
		g.running.Go(t.run)
	}
	return t
}

// resume gives the tenure back to its client, if s is that client returning. Like
// vacate and announce, it is called under the gateway's lock.
func (t *tenure) resume(s *session) {
	if t.owner == nil && !t.leaving && t.client.ID == s.client.ID {
		t.owner, s.broke = s, t.broke
		t.announce()
	}
}

func (t *tenure) vacate(broke time.Time) {
	t.owner, t.broke = nil, broke
	t.announce()
}

func (t *tenure) announce() {
	close(t.changed)
	t.changed = make(chan struct{})
}

func (t *tenure) update(change func()) {
	t.gateway.mu.Lock()
	defer t.gateway.mu.Unlock()
	change()
	t.announce()
}

func (t *tenure) run() {
	err := t.hold()
	t.update(func() {
		if t.owner != nil && errors.Is(err, errDisplaced) {
			t.owner.barred = err
		}
		delete(t.gateway.tenures, t.volume)
	})
	close(t.ended)
}

func (t *tenure) hold() error {
	for {
		if err := t.acquire(); err != nil {
			return err
		}
		w := t.gateway.node.Replicas.NewWriter(t.volume, t.generation)
		t.update(func() { t.writer = w })
		ending := t.serve(w)
		if ending != "" {
			return t.release(w, ending)
		}
		w.Close()
	}
}

// acquire returns once the catalog has given this claim a new generation.
func (t *tenure) acquire() error {
	g := t.gateway
	for g.ctx.Err() == nil {
		state := g.state()
		v := state.Volume(t.volume)
		if v == nil {
			return replica.ErrDeleted
		}
		// A claim that the catalog still shows must be renewed, because only its tenure
		// can release it. Heir does not say so for an errand, which never becomes the heir.
		holds := v.Writer != nil && v.Writer.Claim == t.claim
		renewable := holds || v.Heir == t.claim
		switch {
		case holds && v.Generation > t.generation:
			t.generation = v.Generation
			return nil
		case t.generation != 0 && !renewable:
			g.node.Log.Warn("a writer was displaced", "volume", v.Name, "client", t.client.Name)
			return errDisplaced
		case t.generation == 0 && t.abandoned():
			return errUnwanted // If the claim commits after all, the caretaker finds it.
		case v.Writer != nil && v.Writer.Client.Errand && !t.client.Errand:
			_ = awaitNews(g.ctx, state, recheck) // The loop's condition sees why.
			continue
		}
		w := catalog.Writer{Client: t.client, Node: g.node.Self, Claim: t.claim}
		err := g.propose(catalog.Claim{Volume: t.volume, Generation: v.Generation, Writer: w})
		if _, refused := errors.AsType[*catalog.Refusal](err); refused && !catalog.Refused(err, catalog.Outdated) {
			return err
		}
	}
	return replica.ErrClosed
}

func (t *tenure) abandoned() bool {
	t.gateway.mu.Lock()
	defer t.gateway.mu.Unlock()
	t.leaving = t.owner == nil
	return t.leaving
}

// serve waits for the client to be done, and says how. It returns nothing if the
// generation ends first.
func (t *tenure) serve(w *replica.Writer) catalog.Ending {
	for {
		ending, kept, changed := t.review(gone(t.client.ID))
		if ending != "" {
			return ending
		}
		var look <-chan time.Time
		if kept {
			look = time.After(goneEvery)
		}
		select {
		case <-changed:
		case <-look:
		case <-w.Done():
			return ""
		case <-t.gateway.ctx.Done():
			return ""
		}
	}
}

func (t *tenure) review(gone bool) (ending catalog.Ending, kept bool, changed <-chan struct{}) {
	t.gateway.mu.Lock()
	defer t.gateway.mu.Unlock()
	switch {
	case t.owner != nil:
		return "", false, t.changed
	case t.broke.IsZero() || gone:
		ending = catalog.Closed
	case time.Since(t.broke) >= keepFor:
		ending = catalog.Lapsed
	default:
		return "", true, t.changed
	}
	t.leaving = true
	t.announce()
	return ending, false, nil
}

func (t *tenure) release(w *replica.Writer, ending catalog.Ending) error {
	g := t.gateway
	ctx, cancel := context.WithTimeout(g.ctx, drainTimeout)
	defer cancel()
	if err := w.Drain(ctx); err != nil && ending == catalog.Closed {
		ending = catalog.Left
	}
	// Until the generation has ended, reads here must wait for what is in flight.
	defer w.Close()
	for g.ctx.Err() == nil {
		err := g.propose(catalog.Release{Volume: t.volume, Generation: t.generation, Ending: ending})
		if _, refused := errors.AsType[*catalog.Refusal](err); err == nil || refused {
			return err
		}
	}
	return replica.ErrClosed
}

// propose makes one attempt, which lasts long enough to be retried at once.
func (g *Gateway) propose(c catalog.Command) error {
	ctx, cancel := context.WithTimeout(g.ctx, proposeTimeout)
	defer cancel()
	err := g.node.Consensus.Propose(ctx, c)
	if _, refused := errors.AsType[*catalog.Refusal](err); err != nil && !refused {
		<-ctx.Done()
	}
	return err
}
