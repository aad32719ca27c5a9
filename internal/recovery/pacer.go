package recovery

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// yieldFactor is how much longer background work rests than it ran, while
	// guests are active. It then has a sixth of the time.
	yieldFactor = 5
	// longestRest keeps one step that hung from stopping the work.
	longestRest = time.Second
)

// pacer holds a node's background work to the recovery rate, and makes it yield to
// guests.
type pacer struct {
	node    Config
	limiter *rate.Limiter
	turn    chan struct{} // While guests are active, one step runs at a time.
}

func newPacer(c Config) *pacer {
	return &pacer{node: c, limiter: rate.NewLimiter(rate.Inf, ids.ObjectSize), turn: make(chan struct{}, 1)}
}

// run runs a step that moves some bytes, and then rests as long as is due.
func (p *pacer) run(ctx context.Context, step func() (int64, error)) (int64, error) {
	moved, err := p.yielding(ctx, step)
	limit := rate.Inf
	if r := p.node.Catalog.State().Settings.RecoveryRate; r > 0 {
		limit = rate.Limit(r)
	}
	p.limiter.SetLimit(limit)
	for due := moved; due > 0 && err == nil; due -= ids.ObjectSize {
		err = p.limiter.WaitN(ctx, int(min(due, ids.ObjectSize)))
	}
	return moved, err
}

func (p *pacer) yielding(ctx context.Context, step func() (int64, error)) (int64, error) {
	if !p.node.Replicas.GuestsActive() {
		return step()
	}
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
	began := time.Now()
	moved, err := step()
	sleep(ctx, min(yieldFactor*time.Since(began), longestRest))
	return moved, err
}
