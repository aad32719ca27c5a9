package steward

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	// strainMemory is how long a slow answer is remembered.
	strainMemory = 15 * time.Second
	// strainFactor is how much slower than its peers a node may be, and not be at fault.
	strainFactor = 5
	// strainedLimit is the longest that a probe may take, however slow the peers are.
	strainedLimit = 4 * time.Second
)

// strain is how slowly healthy nodes have lately answered the leader. When processors
// or links are short all are slow, and ejecting one only makes more work for the rest.
// So the leader's patience grows with the strain.
//
// The slowest node is left out, so that one bad host is judged as quickly as ever.
type strain struct {
	mu     sync.Mutex
	delays map[ids.Node]delay
	// told is the leader's word, for when this node succeeds it.
	told delay
}

type delay struct {
	length time.Duration
	at     time.Time
}

// recent returns the length, or 0 once it is forgotten.
func (d delay) recent(now time.Time) time.Duration {
	if now.Sub(d.at) > strainMemory {
		return 0
	}
	return d.length
}

func newStrain() *strain { return &strain{delays: map[ids.Node]delay{}} }

// note records how long a node took over an answer that needed no disk.
func (s *strain) note(node ids.Node, took time.Duration, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if took >= s.delays[node].recent(now) {
		s.delays[node] = delay{took, now}
	}
}

// hear records what the leader has measured.
func (s *strain) hear(measured time.Duration, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if measured >= s.told.recent(now) {
		s.told = delay{measured, now}
	}
}

// measured returns the longest recent delay of the second slowest node.
func (s *strain) measured(now time.Time) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	var slowest, second time.Duration
	for _, d := range s.delays {
		length := d.recent(now)
		slowest, second = max(slowest, length), max(second, min(slowest, length))
	}
	return second
}

// limit returns how long a probe may take now. It is probeLimit without strain.
func (s *strain) limit(now time.Time) time.Duration {
	measured := s.measured(now)
	s.mu.Lock()
	defer s.mu.Unlock()
	return min(max(strainFactor*max(measured, s.told.recent(now)), probeLimit), strainedLimit)
}
