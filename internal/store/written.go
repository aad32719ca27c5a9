package store

import "time"

// Written returns how many changes were applied since Open, their bytes of data, and
// the time that they took together.
func (s *Store) Written() (count, bytes int64, took time.Duration) {
	r := s.meter.Write.Load()
	return r.Count, r.Bytes, r.Time
}
