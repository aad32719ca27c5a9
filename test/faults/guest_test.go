package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
)

const (
	volumeSectors = 48 * mib / sectorSize
	objectSectors = ids.ObjectSize / sectorSize
	blockSectors  = ids.BlockSize / sectorSize
	queueDepth    = 4
)

// guest is the one writer of a volume. It checks all that it reads.
type guest struct {
	volume string
	ledger *ledger
	counts *counts
	moves  chan move
	acked  atomic.Int64

	mu     sync.Mutex
	random *rand.Rand
	busy   []span // A guest never has two requests in flight for one sector.
}

// move ends a guest's process, and starts it again behind another relay, if any.
type move struct {
	to    *relay
	crash bool // The requests in flight are not waited for.
}

// run works until a move to nowhere.
func (g *guest) run(ctx context.Context, r *relay) error {
	for r != nil {
		next, err := g.live(ctx, r)
		if err != nil {
			return fmt.Errorf("the writer of %s, through %s: %w", g.volume, r.node, err)
		}
		r = next
	}
	return nil
}

// live is the life of one process.
func (g *guest) live(ctx context.Context, r *relay) (*relay, error) {
	l := newLink(r.socket, g.volume, g.counts)
	defer r.Kill()
	defer l.close()
	if err := g.boot(ctx, l); err != nil {
		return nil, err
	}
	ctx, crash := context.WithCancel(ctx)
	defer crash()
	workers, ctx := errgroup.WithContext(ctx)
	var leaving atomic.Bool
	for range queueDepth {
		workers.Go(func() (err error) {
			for err == nil && !leaving.Load() {
				err = g.step(ctx, l)
			}
			return unlessCanceled(err)
		})
	}
	var m move
	select {
	case m = <-g.moves:
	case <-ctx.Done():
	}
	if leaving.Store(true); m.crash {
		r.Kill()
		crash()
	}
	return m.to, workers.Wait()
}

// boot takes the volume with a write. That fences the process before, so what
// became of its unanswered requests is then decided for good.
func (g *guest) boot(ctx context.Context, l *link) error {
	if err := g.write(ctx, l, span{0, 1}); err != nil {
		return err
	}
	for _, at := range g.ledger.doubts() {
		if err := g.read(ctx, l, at, true); err != nil {
			return err
		}
		g.counts.add("sectors in doubt", at.count)
	}
	return nil
}

func (g *guest) step(ctx context.Context, l *link) error {
	at, dice := g.reserve()
	defer g.release(at)
	switch {
	case dice < 55:
		return g.write(ctx, l, at)
	case dice < 65:
		return g.trim(ctx, l, at)
	}
	return g.read(ctx, l, at, true)
}

func (g *guest) write(ctx context.Context, l *link, at span) error {
	s := g.ledger.send(at, false)
	data := g.ledger.data(at, s)
	return g.answered("writes", at, s, l.do(ctx, func(c *nbd.Client) error { return c.Write(ctx, data, at.offset()) }))
}

func (g *guest) trim(ctx context.Context, l *link, at span) error {
	s := g.ledger.send(at, true)
	return g.answered("trims", at, s, l.do(ctx, func(c *nbd.Client) error { return c.Trim(ctx, at.offset(), at.length()) }))
}

func (g *guest) answered(kind string, at span, s stamp, err error) error {
	if err != nil {
		return fmt.Errorf("change %d to sectors %+v: %w", s, at, err)
	}
	g.ledger.acknowledge(at, s)
	g.acked.Add(1)
	g.counts.add(kind, 1)
	return nil
}

func (g *guest) read(ctx context.Context, l *link, at span, final bool) error {
	err := g.ledger.check(at, final, func(p []byte) error {
		return l.do(ctx, func(c *nbd.Client) error { return c.Read(ctx, p, at.offset()) })
	})
	if err != nil {
		return fmt.Errorf("read of sectors %+v: %w", at, err)
	}
	g.counts.add("reads", 1)
	return nil
}

// reserve picks sectors that are not in use, and a number below 100.
func (g *guest) reserve() (span, int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for {
		if at := randomSpan(g.random); !slices.ContainsFunc(g.busy, at.overlaps) {
			g.busy = append(g.busy, at)
			return at, g.random.IntN(100)
		}
	}
}

func (g *guest) release(at span) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.busy = slices.DeleteFunc(g.busy, func(other span) bool { return other == at })
}

// randomSpan favours small requests, and the edges of objects, where they meet.
func randomSpan(r *rand.Rand) span {
	at := span{r.IntN(volumeSectors), 1 + r.IntN(4*blockSectors)}
	switch dice := r.IntN(200); {
	case dice == 0:
		at = span{at.first / objectSectors * objectSectors, objectSectors}
	case dice < 10:
		at.count = 1 + r.IntN(mib/sectorSize)
	case dice < 60:
		at = span{at.first / blockSectors * blockSectors, blockSectors}
	case dice < 130:
		at.first = max(0, at.first/objectSectors*objectSectors+r.IntN(8*blockSectors)-4*blockSectors)
	}
	at.count = min(at.count, volumeSectors-at.first)
	return at
}
