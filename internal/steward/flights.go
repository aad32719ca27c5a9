package steward

import (
	"context"
	"sync"

	"github.com/kelpie/kelpie/internal/ids"
)

// flights runs at most one job for each disk at a time. Those who ask meanwhile
// share its outcome, and may give up without ending it.
type flights[T any] struct {
	ctx context.Context // For the jobs. None starts after it has ended.

	mu      sync.Mutex
	running map[ids.Disk]*flight[T]
	jobs    sync.WaitGroup
}

type flight[T any] struct {
	done  chan struct{}
	value T
	err   error
}

func newFlights[T any](ctx context.Context) *flights[T] {
	return &flights[T]{ctx: ctx, running: map[ids.Disk]*flight[T]{}}
}

func (fs *flights[T]) do(ctx context.Context, disk ids.Disk, job func(context.Context) (T, error)) (none T, _ error) {
	f := fs.join(disk, job)
	if f == nil {
		return none, fs.ctx.Err()
	}
	select {
	case <-f.done:
		return f.value, f.err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

func (fs *flights[T]) join(disk ids.Disk, job func(context.Context) (T, error)) *flight[T] {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f := fs.running[disk]; f != nil || fs.ctx.Err() != nil {
		return f
	}
	f := &flight[T]{done: make(chan struct{})}
	fs.running[disk] = f
	fs.jobs.Go(func() {
		f.value, f.err = job(fs.ctx)
		fs.mu.Lock()
		defer fs.mu.Unlock()
		delete(fs.running, disk)
		close(f.done)
	})
	return f
}

// close waits for the jobs. Their context must have ended.
func (fs *flights[T]) close() {
	fs.mu.Lock()
	fs.running = map[ids.Disk]*flight[T]{}
	fs.mu.Unlock()
	fs.jobs.Wait()
}
