package schedule

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/disk/fakedisk"
)

// fullRemembered is how long a gateway may take a disk for full after it has room again.
const fullRemembered = 3 * time.Second

// shortage knows when a file system was full, which alone excuses ENOSPC.
type shortage struct {
	mu    sync.Mutex
	full  int // How many are now.
	ended time.Time
}

func (s *shortage) change(by int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.full += by
	s.ended = time.Now()
}

// since reports whether a call that began then may have met a full disk.
func (s *shortage) since(began time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.full > 0 || began.Before(s.ended.Add(fullRemembered))
}

// fillDisk has another program take all of a disk's file system for a while.
func (b *blow) fillDisk() {
	device := b.device()
	b.shortage.change(+1)
	device.SetCapacity(0)
	b.last()
	b.last()
	device.SetCapacity(fakedisk.DefaultCapacity)
	b.shortage.change(-1)
}
