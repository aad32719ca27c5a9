package trace

import (
	"context"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/nbd"
)

// Recorder is an NBD back end with one export, which notes each request and passes it to Disk.
type Recorder struct {
	Name string
	Size int64
	Disk Disk

	mu     sync.Mutex
	flying int
	trace  Trace
}

// Trace returns the requests so far.
func (r *Recorder) Trace() Trace {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.trace)
}

// note records a request, which is in flight until landed is called.
func (r *Recorder) note(op Op, off, length int64) (landed func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flying++
	r.trace = append(r.trace, Request{op, off, length, min(r.flying, maxDepth)})
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.flying--
	}
}

// List names nothing: the export is for the one who knows its name.
func (r *Recorder) List(context.Context, nbd.Peer) ([]string, error) { return nil, nil }

// Open opens the export.
func (r *Recorder) Open(_ context.Context, _ nbd.Peer, name string) (nbd.Device, error) {
	if name != r.Name {
		return nil, nbd.ErrNotFound
	}
	return tap{r}, nil
}

type tap struct{ *Recorder }

func (t tap) Export() nbd.Export { return nbd.Export{Size: t.Size} }

func (t tap) Read(ctx context.Context, p []byte, off int64) error {
	defer t.note(Read, off, int64(len(p)))()
	return t.Disk.Read(ctx, p, off)
}

func (t tap) Write(ctx context.Context, p []byte, off int64) error {
	defer t.note(Write, off, int64(len(p)))()
	return t.Disk.Write(ctx, p, off)
}

func (t tap) Zero(ctx context.Context, off, length int64, flags nbd.ZeroFlags) error {
	defer t.note(Zero, off, length)()
	return t.Disk.Zero(ctx, off, length, flags)
}

func (t tap) Trim(ctx context.Context, off, length int64) error {
	defer t.note(Trim, off, length)()
	return t.Disk.Trim(ctx, off, length)
}

func (t tap) Flush(ctx context.Context) error {
	defer t.note(Flush, 0, 0)()
	return t.Disk.Flush(ctx)
}

func (tap) Cache(context.Context, int64, int64) error { return nil }

// Extents calls everything data, which is never wrong.
func (tap) Extents(_ context.Context, _ string, _, length int64) ([]nbd.Extent, error) {
	return []nbd.Extent{{Length: length}}, nil
}

func (tap) Close(bool) error { return nil }
