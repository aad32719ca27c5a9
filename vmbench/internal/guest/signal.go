package guest

import (
	"sync"
	"time"
)

// signal is something that happens once. It keeps its own time, so that a busy
// host's delay in noticing it is not measured.
type signal struct {
	once sync.Once
	done chan struct{}
	// These are set once done is closed.
	at  time.Time
	err error
}

func newSignal() *signal { return &signal{done: make(chan struct{})} }

func (s *signal) fire(err error) {
	s.once.Do(func() {
		s.at, s.err = time.Now(), err
		close(s.done)
	})
}

func (s *signal) fired() bool {
	select {
	case <-s.done:
		return true
	default:
		return false
	}
}
