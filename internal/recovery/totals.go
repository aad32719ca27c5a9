package recovery

import "sync/atomic"

// Totals count a node's background work since it started.
type Totals struct {
	// Fetched is the bytes that its disks took to catch up.
	Fetched int64
	// Checked is the bytes that scrub has verified, and Repaired the blocks
	// and copies that it has mended.
	Checked, Repaired int64
	// Unfinished counts the scrubs that could not check everything.
	Unfinished int64
}

// scrubCounts are the Totals of scrub, as it goes.
type scrubCounts struct{ checked, repaired, unfinished atomic.Int64 }

// Totals reads the counts.
func (s *Service) Totals() Totals {
	return Totals{s.Progress().Fetched, s.scrubbed.checked.Load(), s.scrubbed.repaired.Load(), s.scrubbed.unfinished.Load()}
}
