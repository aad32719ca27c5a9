package recovery

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// yieldFactor is how much longer background work rests than it ran, while
	// guests are active. It then has a sixth of the time.
	yieldFactor = 5
	// longestRest keeps one step that hung from stopping the work.
	longestRest = time.Second
	// installment is the longest wait for the recovery rate before it is read again.
	installment = 100 * time.Millisecond
)

// pacer holds a node's background work to the recovery rate, and makes it yield to
// guests.
type pacer struct {
	node    Config
	limiter *rate.Limiter // Its tokens are microseconds at the recovery rate.
	turn    chan struct{} // While guests are active, one step runs at a time.
}

func newPacer(c Config) *pacer {
	return &pacer{node: c, limiter: rate.NewLimiter(rate.Every(time.Microsecond), int(installment.Microseconds())), turn: make(chan struct{}, 1)}
}

// of returns what runs the steps of a group's catch-up. Nothing holds an urgent one back.
func (p *pacer) of(state *catalog.State, id ids.Group) func(context.Context, func() (int64, error)) (int64, error) {
	if urgent(state, id) {
		return func(_ context.Context, step func() (int64, error)) (int64, error) { return step() }
	}
	return p.run
}

// run runs a step that moves some bytes, and then rests as long as is due.
func (p *pacer) run(ctx context.Context, step func() (int64, error)) (int64, error) {
	moved, err := p.yielding(ctx, step)
	down := disksDown(p.node.Catalog.State())
	for due := moved; due > 0 && err == nil; {
		state := p.node.Catalog.State()
		limit := state.Settings.RecoveryRate
		// After a new fault there may be more urgent work than this.
		if limit == 0 || disksDown(state) > down {
			break
		}
		part := min(due, limit/int64(time.Second/installment)+1)
		wait := min(time.Duration(part)*time.Second/time.Duration(limit), installment)
		err, due = p.limiter.WaitN(ctx, int(wait.Microseconds())), due-part
	}
	return moved, err
}

func disksDown(state *catalog.State) (n int) {
	for id := range state.Disks {
		if !state.Up(id) {
			n++
		}
	}
	return n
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
	poll.Sleep(ctx, min(yieldFactor*time.Since(began), longestRest))
	return moved, err
}
