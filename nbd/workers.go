package nbd

import "sync"

// maxWorkers is one for each request, and one that sends the replies of others.
const maxWorkers = maxRequests + 1

// workers runs each request at once, on goroutines that it keeps so that their
// stacks need not grow again. Whichever wakes first takes the oldest request, so
// requests start in the order that they came.
type workers struct {
	handle  func(*request)
	running sync.WaitGroup

	mu     sync.Mutex
	wake   sync.Cond
	queue  [maxRequests]*request // A ring, which the window keeps from overflowing.
	first  int
	queued int
	total  int
	idle   int
	closed bool
}

func newWorkers(handle func(*request)) *workers {
	w := &workers{handle: handle}
	w.wake.L = &w.mu
	return w
}

func (w *workers) start(r *request) {
	w.mu.Lock()
	w.queue[(w.first+w.queued)%maxRequests] = r
	w.queued++
	if w.queued > w.idle && w.total < maxWorkers {
		w.total++
		w.idle++
		w.running.Go(w.work)
	}
	w.mu.Unlock()
	w.wake.Signal()
}

func (w *workers) work() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.queued > 0 || !w.closed {
		if w.queued == 0 {
			w.wake.Wait()
			continue
		}
		r := w.queue[w.first]
		w.first = (w.first + 1) % maxRequests
		w.queued--
		w.idle--
		w.mu.Unlock()
		w.handle(r)
		w.mu.Lock()
		w.idle++
	}
}

// close waits for every request that was started.
func (w *workers) close() {
	w.mu.Lock()
	w.closed = true
	w.mu.Unlock()
	w.wake.Broadcast()
	w.running.Wait()
}
