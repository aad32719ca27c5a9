package replica

import (
	"context"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// markEvery is how soon a disk that gets no further write is told of the mark.
const markEvery = time.Second

// number gives a batch the next version, and returns the mark to send with it.
func (w *Writer) number(o *object) (version, mark ids.Version) {
	w.mu.Lock()
	defer w.mu.Unlock()
	mark = w.mark()
	w.seq++
	o.seq = w.seq
	for _, r := range o.batch {
		r.seq = w.seq
	}
	return ids.Version{Generation: w.generation, Seq: w.seq}, mark
}

// mark returns the version up to which every write is on all copies or none. It
// covers the earlier generations too, so there is none until they are settled.
// The caller holds the lock.
func (w *Writer) mark() ids.Version {
	if !closed(w.settled) || w.ctx.Err() != nil {
		return ids.Version{}
	}
	mark := ids.Version{Generation: w.generation, Seq: w.seq}
	for _, o := range w.objects {
		if o.seq != 0 {
			mark.Seq = min(mark.Seq, o.seq-1)
		}
	}
	return mark
}

func (w *Writer) noteSent(disks []ids.Disk, version ids.Version) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, disk := range disks {
		w.unmarked[disk] = max(w.unmarked[disk], version.Seq)
	}
	select {
	case w.wrote <- struct{}{}:
	default:
	}
}

// sendMarks tells disks that their last writes are settled. One that misses it
// only keeps tombstones longer, and lists more to the next settling.
func (w *Writer) sendMarks() {
	for await(w.ctx, w.wrote) == nil {
		for more := true; more && sleep(w.ctx, markEvery) == nil; {
			var due []ids.Disk
			q := markRequest{Volume: w.volume}
			q.Mark, due, more = w.takeUnmarked()
			ctx, cancel := context.WithTimeout(w.ctx, markEvery)
			var sending sync.WaitGroup
			for _, disk := range due {
				sending.Go(func() { _, _ = opMark.ask(ctx, w.service.peers, disk, q) })
			}
			sending.Wait()
			cancel()
		}
	}
}

func (w *Writer) takeUnmarked() (mark ids.Version, due []ids.Disk, more bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	mark = w.mark()
	for disk, seq := range w.unmarked {
		if seq <= mark.Seq {
			due = append(due, disk)
			delete(w.unmarked, disk)
		}
	}
	return mark, due, len(w.unmarked) > 0
}

// tellMark answers a disk whose mark is overdue.
func (s *Service) tellMark(_ context.Context, _ ids.Node, volume ids.Volume) (ids.Version, error) {
	w := s.writerOf(volume)
	if w == nil {
		return ids.Version{}, nil
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.mark(), nil
}
