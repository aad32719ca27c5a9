package volume

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// rest spaces the caretaker's rounds while the catalog is busy.
	rest = 20 * time.Millisecond
	// recheck is how often it looks again while some volume is in need.
	recheck = 250 * time.Millisecond
	// maxChores bounds the volumes that it works on at once.
	maxChores = 256
)

// caretaker looks after the volumes that a writer has left behind. On every node
// it takes up the claims from before a restart. On the leader it also ends those
// of nodes that are down, and settles the volumes that have no writer.
type caretaker struct {
	gateway *Gateway
	silent  map[ids.Node]time.Time // Since when each writer's node has been down.

	mu     sync.Mutex
	chores map[ids.Volume]bool
}

func (c *caretaker) run() {
	g := c.gateway
	c.chores = map[ids.Volume]bool{}
	var later <-chan time.Time
	for news := g.node.Consensus.Synced(); ; {
		select {
		case <-news:
		case <-later:
		case <-g.ctx.Done():
			return
		}
		state := g.state()
		if news, later = state.Superseded(), nil; c.round(state) {
			later = time.After(recheck)
		}
		time.Sleep(rest)
	}
}

// round reports whether any volume is in need.
func (c *caretaker) round(state *catalog.State) (need bool) {
	g := c.gateway
	leading := g.node.Consensus.Leader() == g.node.Self
	silent := map[ids.Node]time.Time{}
	for v := range state.Unsettled() {
		switch w := v.Writer; {
		case w == nil:
			if need = true; leading {
				c.start(v.ID, func() { c.settle(v) })
			}
		case w.Node == g.node.Self:
			need = g.takeUp(v.ID) || need
		case state.Nodes[w.Node].Down:
			since, ok := c.silent[w.Node]
			if !ok {
				since = time.Now()
			}
			if silent[w.Node], need = since, true; leading && time.Since(since) >= keepFor {
				c.start(v.ID, func() {
					// A failure shows in the next round.
					_ = g.propose(catalog.Release{Volume: v.ID, Generation: v.Generation, Ending: catalog.Lapsed})
				})
			}
		}
	}
	c.silent = silent
	return need
}

func (c *caretaker) start(volume ids.Volume, chore func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.chores[volume] || len(c.chores) >= maxChores {
		return
	}
	c.chores[volume] = true
	c.gateway.running.Go(func() {
		chore()
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.chores, volume)
	})
}

// settle needs no claim, since nobody writes in the generation after a release.
// So it displaces nobody, and any client may take the volume meanwhile.
func (c *caretaker) settle(v *catalog.Volume) {
	g := c.gateway
	w := g.node.Replicas.NewWriter(v.ID, v.Generation)
	defer w.Close()
	if w.Drain(g.ctx) == nil {
		_ = g.propose(catalog.Settle{Volume: v.ID, Generation: v.Generation}) // A failure shows in the next round.
	}
}

// takeUp starts a tenure for a claim of this node that has none, and keeps the
// volume for its client as if the connection had just broken. It reports whether
// another tenure is in the way.
func (g *Gateway) takeUp(volume ids.Volume) (blocked bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	v := g.state().Volume(volume)
	if v == nil || v.Writer == nil || v.Writer.Node != g.node.Self {
		return false
	}
	if t := g.tenures[volume]; t != nil {
		return t.claim != v.Writer.Claim || t.leaving
	}
	t := g.startTenure(&tenure{volume: volume, client: v.Writer.Client, claim: v.Writer.Claim, generation: v.Generation, broke: time.Now()})
	if s := g.sessionOf(volume, t.client.ID); s != nil {
		t.resume(s)
	}
	return false
}
