package vmbench

import (
	"fmt"
	"time"

	"github.com/kelpie/kelpie/internal/units"
)

const (
	// maxDepth and maxBlockSize are what one NBD connection carries.
	maxDepth     = 128
	maxBlockSize = 32 << 20
	sector       = 512
)

// Workload is a kind of requests.
type Workload struct {
	BlockSize int64
	// WritePercent of the requests are writes, and RandomPercent of them seek.
	WritePercent, RandomPercent int
	// Depth is the number of requests in flight.
	Depth int
}

// check refuses a workload that cannot run for that time, on size bytes.
func (w Workload) check(size int64, duration time.Duration) error {
	switch {
	case w.BlockSize < sector || w.BlockSize > maxBlockSize || w.BlockSize%sector != 0:
		return invalidf("a block size is a multiple of %d up to %s, not %d", sector, units.Size(maxBlockSize), w.BlockSize)
	case w.BlockSize > size:
		return invalidf("a block of %s does not fit in %s\nRaise --size.", units.Size(w.BlockSize), units.Size(size))
	case min(w.WritePercent, w.RandomPercent) < 0 || max(w.WritePercent, w.RandomPercent) > 100:
		return invalidf("a share of requests is from 0 to 100 percent")
	case w.Depth < 1 || w.Depth > maxDepth:
		return invalidf("a depth is from 1 to %d, not %d", maxDepth, w.Depth)
	case duration < time.Millisecond:
		return invalidf("there is no time to measure in\nRaise --time.")
	}
	return nil
}

func (w Workload) describe() string {
	return fmt.Sprintf("%s blocks, %d%% writes, %d%% random, depth %d", units.Size(w.BlockSize), w.WritePercent, w.RandomPercent, w.Depth)
}
