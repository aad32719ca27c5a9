package replica

import (
	"context"
	"maps"
	"math/big"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Writer writes a volume under one generation.
//
// Each object has at most one write in flight, and the requests that arrive
// meanwhile go together as the next. So copies never differ by more than one
// write, and no disk has to put writes in order. A write that has been sent is
// seen through even if its caller gives up, until the generation ends.
type Writer struct {
	service    *Service
	volume     ids.Volume
	generation ids.Generation
	ctx        context.Context
	cancel     context.CancelCauseFunc
	settled    chan struct{}
	wrote      chan struct{} // Wakes the sending of marks.

	mu       sync.Mutex
	seq      uint64
	used     big.Int               // A bit for each object that firstUse was asked about.
	objects  map[ids.Index]*object // Those with requests.
	unmarked map[ids.Disk]uint64   // The last write sent to each, until it is told of its mark.
	resumeAt catalog.Turn          // New requests wait for this turn.
	drained  bool                  // New requests are refused.
}

// object is the work under way on one object.
type object struct {
	waiting []*request
	batch   []*request
	seq     uint64 // Of the batch, once it has a version.
}

// NewWriter returns the writer of a generation that the catalog has given to this
// node, or to nobody. It starts to settle the volume.
func (s *Service) NewWriter(volume ids.Volume, generation ids.Generation) *Writer {
	w := &Writer{
		service: s, volume: volume, generation: generation,
		settled: make(chan struct{}), wrote: make(chan struct{}, 1),
		objects: map[ids.Index]*object{}, unmarked: map[ids.Disk]uint64{},
	}
	w.ctx, w.cancel = context.WithCancelCause(s.tasks.ctx)
	if v := s.catalog.State().Volume(volume); v != nil && v.Settled+1 >= generation {
		close(w.settled)
	} else {
		s.tasks.start(w.settle)
	}
	s.register(w)
	s.tasks.start(w.watch)
	s.tasks.start(w.sendMarks)
	return w
}

// register makes w the volume's writer on this node, unless it has a later one.
func (s *Service) register(w *Writer) {
	for {
		old, had := s.writers.LoadOrStore(w.volume, w)
		if !had || old.(*Writer).generation > w.generation || s.writers.CompareAndSwap(w.volume, old, w) {
			return
		}
	}
}

// writerOf returns the volume's writer on this node, or nil.
func (s *Service) writerOf(volume ids.Volume) *Writer {
	w, _ := s.writers.Load(volume)
	writer, _ := w.(*Writer)
	if writer != nil && writer.ctx.Err() != nil {
		return nil // It has ended, and is about to be taken off the list.
	}
	return writer
}

// watch ends the writer with its generation.
func (w *Writer) watch() {
	defer w.service.writers.CompareAndDelete(w.volume, w)
	for w.ctx.Err() == nil {
		state := w.service.catalog.State()
		if _, err := w.viewIn(state, 0); err != nil {
			w.cancel(err)
		}
		_ = await(w.ctx, state.Superseded()) // The loop's condition sees why.
	}
}

// Done is closed when the writer can write no more.
func (w *Writer) Done() <-chan struct{} { return w.ctx.Done() }

// Ended reports whether Done is closed.
func (w *Writer) Ended() bool { return w.ctx.Err() != nil }

// Generation returns the writer's generation.
func (w *Writer) Generation() ids.Generation { return w.generation }

// Close abandons the writes in flight, for the next generation to settle.
func (w *Writer) Close() { w.cancel(ErrFenced) }

// Write stores p at an offset within an object, and returns when that is durable
// on every copy. It does not keep p. After ErrFenced the write is old or new,
// once the next generation has settled it.
func (w *Writer) Write(ctx context.Context, index ids.Index, off int, p []byte) error {
	return w.do(ctx, index, newWrite(off, p))
}

// Zero is Write for zeros, and frees the blocks that it covers.
func (w *Writer) Zero(ctx context.Context, index ids.Index, off, length int) error {
	return w.do(ctx, index, newZero(off, length))
}

func (w *Writer) do(ctx context.Context, index ids.Index, r *request) error {
	w.service.guests.noteHere()
	if err := w.admit(ctx, index, r); err != nil {
		return err
	}
	if err := await(ctx, r.done); err != nil {
		w.withdraw(index, r, err)
		return err
	}
	return r.err
}

// admit queues a caller's request once the writer is not paused.
func (w *Writer) admit(ctx context.Context, index ids.Index, r *request) error {
	for ctx.Err() == nil {
		w.mu.Lock()
		news, drained := w.paused(), w.drained
		if news == nil && !drained {
			w.enqueue(index, r)
		}
		w.mu.Unlock()
		if drained {
			return ErrFenced
		}
		if news == nil {
			return nil
		}
		select {
		case <-news:
		case <-w.ctx.Done():
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

// enqueue is called under the lock.
func (w *Writer) enqueue(index ids.Index, r *request) {
	o := w.objects[index]
	if o == nil {
		o = &object{}
		if !w.service.tasks.start(func() { w.drive(index, o) }) {
			r.finish(ErrClosed)
			return
		}
		w.objects[index] = o
	}
	o.waiting = append(o.waiting, r)
}

// withdraw drops a request, unless it is already on its way.
func (w *Writer) withdraw(index ids.Index, r *request, why error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if o := w.objects[index]; o != nil {
		if i := slices.Index(o.waiting, r); i >= 0 {
			o.waiting = slices.Delete(o.waiting, i, i+1)
			r.finish(why)
		}
	}
}

// drive carries out an object's requests until there are none.
func (w *Writer) drive(index ids.Index, o *object) {
	for batch := w.nextBatch(index, o, nil); len(batch) > 0; {
		batch = w.nextBatch(index, o, w.commit(index, o, batch))
	}
}

// nextBatch finishes the batch in flight with err, and takes the next.
func (w *Writer) nextBatch(index ids.Index, o *object, err error) []*request {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		// The batch may be on some disks only. No mark may pass it.
		w.cancel(err)
	}
	for _, r := range o.batch {
		r.finish(err)
	}
	n := disjoint(o.waiting)
	o.batch, o.waiting, o.seq = o.waiting[:n:n], o.waiting[n:], 0
	if n == 0 {
		delete(w.objects, index)
	}
	return o.batch
}

// The methods below are what a read on this node needs of its writer. They do
// nothing on a nil Writer.

func (w *Writer) busyObjects() []ids.Index {
	if w == nil {
		return nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Collect(maps.Keys(w.objects))
}

// vouchesFor reports whether all copies are equal but for this writer's batches.
func (w *Writer) vouchesFor(v view) bool {
	return w != nil && w.generation == v.volume.Generation && closed(w.settled) && w.ctx.Err() == nil
}

// awaitEarlier waits for the requests that overlap a read. One whose client has
// given up on it must not land after the client has seen the old data.
func (w *Writer) awaitEarlier(ctx context.Context, q readRequest) error {
	if w == nil {
		return nil
	}
	return w.awaitAll(ctx, q.Index, func(r *request) bool { return r.overlaps(q.Block, q.Count) })
}

// awaitVersion waits until what a read has seen is on every copy.
func (w *Writer) awaitVersion(ctx context.Context, q readRequest, seen ids.Version) error {
	if w == nil || seen.Generation != w.generation {
		return nil
	}
	err := w.awaitAll(ctx, q.Index, func(r *request) bool { return r.seq == seen.Seq && r.overlaps(q.Block, q.Count) })
	if err == nil && w.ctx.Err() != nil {
		return errChanged
	}
	return err
}

// awaitAll waits for those of an object's present requests that match.
func (w *Writer) awaitAll(ctx context.Context, index ids.Index, match func(*request) bool) error {
	var matching []*request
	w.mu.Lock()
	if o := w.objects[index]; o != nil {
		matching = slices.DeleteFunc(slices.Concat(o.batch, o.waiting), func(r *request) bool { return !match(r) })
	}
	w.mu.Unlock()
	for _, r := range matching {
		if err := await(ctx, r.done); err != nil {
			return err
		}
	}
	return nil
}
