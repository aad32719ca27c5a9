package parallel

import (
	"cmp"
	"context"
	"errors"
	"io"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/snapshot"
)

// Write calls write, concurrently, with a copy of each extent that next returns
// before io.EOF. Every call has ended when it returns.
func Write(ctx context.Context, next func() (snapshot.Extent, error), write func(context.Context, snapshot.Extent) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	writing, ctx := errgroup.WithContext(ctx)
	room := semaphore.NewWeighted(maxBytes)
	for {
		e, err := next()
		if errors.Is(err, io.EOF) {
			return writing.Wait()
		}
		weight := min(max(int64(len(e.Data)), maxBytes/maxRequests), maxBytes)
		if err != nil || room.Acquire(ctx, weight) != nil {
			cancel(err)
			_ = writing.Wait() // The cause is the first failure.
			return cmp.Or(err, context.Cause(ctx))
		}
		var memory *buffer.Buffer
		if e.Data != nil {
			memory = buffer.Get(len(e.Data))
			e.Data = memory.Bytes[:copy(memory.Bytes, e.Data)]
		}
		writing.Go(func() error {
			defer room.Release(weight)
			if err := write(ctx, e); err != nil {
				return err
			}
			memory.Release()
			return nil
		})
	}
}
