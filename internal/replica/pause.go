package replica

import (
	"context"

	"github.com/kelpie/kelpie/internal/catalog"
)

// Pause holds new requests until the catalog has passed the volume's turn, and
// returns nil once the top layer is the same on every copy. Only the catalog can end
// a pause, even one that failed: another caller may be relying on it.
func (w *Writer) Pause(ctx context.Context, turn catalog.Turn) error {
	return w.quiesce(ctx, func() { w.resumeAt = max(w.resumeAt, turn+1) })
}

// Drain refuses new requests, and returns nil once the volume is settled and the
// earlier ones have reached all their disks.
func (w *Writer) Drain(ctx context.Context) error {
	return w.quiesce(ctx, func() { w.drained = true })
}

// quiesce waits for settling, calls shut under the lock, and waits for the requests
// that came before.
func (w *Writer) quiesce(ctx context.Context, shut func()) error {
	select {
	case <-w.settled:
	case <-w.ctx.Done():
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	w.mu.Lock()
	shut()
	w.mu.Unlock()
	for _, index := range w.busyObjects() {
		if err := w.awaitAll(ctx, index, func(*request) bool { return true }); err != nil {
			return err
		}
	}
	return context.Cause(w.ctx)
}

// paused returns what a new request has to wait for, or nil. The caller holds the lock.
func (w *Writer) paused() <-chan struct{} {
	if w.resumeAt == 0 || w.ctx.Err() != nil {
		return nil
	}
	state := w.service.catalog.State()
	if v := state.Volume(w.volume); v != nil && v.Turn < w.resumeAt {
		return state.Superseded()
	}
	w.resumeAt = 0
	return nil
}
