package recovery

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// Progress is how far a node's disks are from being in sync.
type Progress struct {
	Groups int // Left to catch up in.
	// Bytes estimates what is left to fetch, from the groups done so far.
	Bytes int64
	// Rate is in bytes a second, since the present catch-up began.
	Rate int64
	// Fetched counts the bytes since the node started.
	Fetched int64
}

// Progress adds up the progress of the node's disks.
func (s *Service) Progress() (total Progress) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.catchUps {
		p := c.meter.progress()
		total = Progress{total.Groups + p.Groups, total.Bytes + p.Bytes, total.Rate + p.Rate, total.Fetched + p.Fetched}
	}
	return total
}

// Starved returns the disks that have stopped catching up for lack of space.
func (s *Service) Starved() (disks []ids.Disk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.catchUps {
		if c.starved.Load() {
			disks = append(disks, c.disk.ID())
		}
	}
	return disks
}

// meter follows one disk's catch-up.
type meter struct {
	mu     sync.Mutex
	groups int
	total  int64
	// Since the disk last fell behind:
	began time.Time
	done  int
	bytes int64
	// doneBytes leaves out those of the round under way, whose groups are not done.
	doneBytes int64
}

func (m *meter) left(groups int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.groups == 0 {
		m.began, m.done, m.bytes, m.doneBytes = time.Now(), 0, 0, 0
	}
	m.groups = groups
}

func (m *meter) fetched(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bytes += bytes
	m.total += bytes
}

func (m *meter) finished(groups int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.done, m.doneBytes = m.done+groups, m.bytes
}

func (m *meter) progress() Progress {
	m.mu.Lock()
	defer m.mu.Unlock()
	p := Progress{Groups: m.groups, Fetched: m.total}
	if elapsed := time.Since(m.began).Seconds(); m.groups > 0 && m.done > 0 && elapsed > 0 {
		p.Bytes = max(m.doneBytes/int64(m.done)*int64(m.groups)-(m.bytes-m.doneBytes), 0)
		p.Rate = int64(float64(m.bytes) / elapsed)
	}
	return p
}
