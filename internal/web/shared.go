package web

import "time"

// shared is an answer that is worked out once for all who ask during its life.
// Any number of viewers thus cost the cluster what one does, and none cost nothing.
type shared[T any] struct {
	work func() (answer T, life time.Duration)

	turn    chan struct{} // Guards the rest, also while work runs.
	answer  T
	expires time.Time
}

func share[T any](work func() (T, time.Duration)) *shared[T] {
	return &shared[T]{work: work, turn: make(chan struct{}, 1)}
}

func (s *shared[T]) get() T {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	if !time.Now().Before(s.expires) {
		answer, life := s.work()
		s.answer, s.expires = answer, time.Now().Add(life)
	}
	return s.answer
}
