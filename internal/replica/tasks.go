package replica

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// tasks owns the goroutines that may outlive the call that started them, such
// as one that waits on a hung disk.
type tasks struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu      sync.RWMutex
	running sync.WaitGroup
	work    chan func() // To an idle goroutine.
	idle    atomic.Int32
}

// maxIdle goroutines are kept, since growing a new one's stack costs more than most tasks.
const maxIdle = 128

func newTasks() *tasks {
	t := &tasks{work: make(chan func())}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	return t
}

// start runs f, unless the tasks are closed.
func (t *tasks) start(f func()) bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.ctx.Err() != nil {
		return false
	}
	select {
	case t.work <- f:
	default:
		t.running.Go(func() { t.serve(f) })
	}
	return true
}

// serve runs f, and then whatever else it is handed.
func (t *tasks) serve(f func()) {
	for f != nil {
		f()
		if f = nil; t.idle.Add(1) <= maxIdle {
			f = <-t.work
		}
		t.idle.Add(-1)
	}
}

func (t *tasks) close() {
	t.mu.Lock()
	if t.ctx.Err() == nil {
		t.cancel(ErrClosed)
		close(t.work)
	}
	t.mu.Unlock()
	t.running.Wait()
}

// await waits for done to close, or for ctx to end.
func await(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// backoff paces the retries of one request.
type backoff struct{ delay time.Duration }

func (b *backoff) wait(ctx context.Context) error {
	b.delay = min(max(2*b.delay, time.Millisecond), 250*time.Millisecond)
	return sleep(ctx, b.delay)
}
