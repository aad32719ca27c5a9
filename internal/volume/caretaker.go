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
	// loadPatience is how long a load may be without a writer: between two of its
	// commands, or for good.
	loadPatience = 5 * time.Second
	// maxChores bounds the volumes that it works on at once.
	maxChores = 256
)

// caretaker looks after the volumes that a writer has left behind. On every node
// it takes up the claims from before a restart. On the leader it also ends those
// of nodes that are down, settles the volumes that have no writer, and undoes the
// loads that were given up.
type caretaker struct {
	gateway *Gateway
	// seen says since when each volume has been left, as of this round and the last.
	seen, seenBefore map[plight]time.Time

	mu     sync.Mutex
	chores map[ids.Volume]bool
}

// plight is a volume that is left in one generation, by its writer's node or by its load.
type plight struct {
	volume     ids.Volume
	generation ids.Generation
	load       bool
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
	c.seen, c.seenBefore = map[plight]time.Time{}, c.seen
	for v := range state.Unsettled() {
		switch w := v.Writer; {
		case w == nil:
			if need = true; leading {
				c.start(v.ID, func() { c.settle(v) })
			}
		case w.Node == g.node.Self:
			need = g.takeUp(v.ID) || need
		case state.Nodes[w.Node].Down:
			if need = true; c.lasted(plight{v.ID, v.Generation, false}) >= keepFor && leading {
				c.propose(v.ID, catalog.Release{Volume: v.ID, Generation: v.Generation, Ending: catalog.Lapsed})
			}
		}
	}
	for v := range state.Loading() {
		if v.Settled == v.Generation {
			if need = true; c.lasted(plight{v.ID, v.Generation, true}) >= loadPatience && leading {
				c.propose(v.ID, catalog.AbortLoad{Volume: v.ID, Client: v.Load.Client})
			}
		}
	}
	return need
}

// lasted returns for how long every round has seen p.
func (c *caretaker) lasted(p plight) time.Duration {
	since, ok := c.seenBefore[p]
	if !ok {
		since = time.Now()
	}
	c.seen[p] = since
	return time.Since(since)
}

func (c *caretaker) propose(volume ids.Volume, command catalog.Command) {
	c.start(volume, func() { _ = c.gateway.propose(command) }) // A failure shows in the next round.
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
	if s := g.sessionOf(catalog.Ref{Volume: volume}, t.client.ID); s != nil {
		t.resume(s)
	}
	return false
}
