package steward

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Every write waits for the slowest of its disks. One that answers just in time is never
// suspected by a gateway, so the leader compares the disks' own timings of their writes.
const (
	// A disk is slow in a round if its writes took crawlFloor on average, which no
	// sound spinning disk does, and it is not merely busy with busyBytes of them.
	crawlFloor = 100 * time.Millisecond
	busyBytes  = 16 << 20
	// It crawls after crawlRounds slow rounds in a row, idle ones aside, if the median
	// of the other disks is crawlFactor times as fast.
	crawlRounds = 10
	crawlFactor = 10
	// speedMemory is for how long a disk's timing counts once it is idle.
	speedMemory = time.Minute
)

// faultCrawls starts the fault of a disk that was ejected for crawling.
const faultCrawls = "it is far slower than the other disks"

// writes counts what a disk has written since it was opened.
type writes struct {
	Count, Bytes int64
	Took         time.Duration
}

// Crawler is a disk that is far slower than the others.
type Crawler struct {
	Disk ids.Disk
	// Write is how long its writes take, and Usual how long those of the others do.
	Write, Usual time.Duration
}

// speeds is what the leader knows of how fast the disks write. It reads no clock.
type speeds struct {
	mu    sync.Mutex
	disks map[ids.Disk]speed
}

type speed struct {
	total      writes        // At the last report.
	write      time.Duration // The average, in the last round that had writes.
	at         time.Time     // When that was.
	slowRounds int
}

func newSpeeds() *speeds { return &speeds{disks: map[ids.Disk]speed{}} }

// note takes in a disk's counts, once a round.
func (s *speeds) note(disk ids.Disk, total writes, now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	last, known := s.disks[disk]
	count := total.Count - last.total.Count
	if !known || count < 0 || total.Took < last.total.Took { // Its node may have restarted.
		s.disks[disk] = speed{total: total}
		return
	}
	if count == 0 {
		return
	}
	next := speed{total: total, write: (total.Took - last.total.Took) / time.Duration(count), at: now}
	if next.write >= crawlFloor && total.Bytes-last.total.Bytes < busyBytes {
		next.slowRounds = last.slowRounds + 1
	}
	s.disks[disk] = next
}

func (s *speeds) forget(disk ids.Disk) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.disks, disk)
}

// crawler reports whether a disk crawls.
func (s *speeds) crawler(disk ids.Disk, now time.Time) (_ Crawler, crawls bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.disks[disk]
	if own.slowRounds < crawlRounds || now.Sub(own.at) > speedMemory {
		return Crawler{}, false
	}
	var others []time.Duration
	for id, other := range s.disks {
		if id != disk && now.Sub(other.at) <= speedMemory {
			others = append(others, other.write)
		}
	}
	if len(others) == 0 {
		return Crawler{}, false
	}
	slices.Sort(others)
	c := Crawler{Disk: disk, Write: own.write, Usual: others[len(others)/2]}
	return c, c.Write >= crawlFactor*c.Usual
}

// Crawlers returns the disks that crawl and are still in service, because their groups
// cannot spare them. Only the leader knows of any.
func (s *Steward) Crawlers() (crawlers []Crawler) {
	if s.config.Consensus.Leader() != s.config.Self {
		return nil
	}
	state := s.config.Catalog.State()
	for _, disk := range slices.Sorted(maps.Keys(state.Disks)) {
		c, crawls := s.config.speeds.crawler(disk, time.Now())
		if crawls && state.Up(disk) && !canSpare(state, disk) {
			crawlers = append(crawlers, c)
		}
	}
	return crawlers
}

// canSpare reports whether, without a disk, each of its groups would take writes and
// survive another loss. Speed is not worth a last copy.
func canSpare(s *catalog.State, disk ids.Disk) bool {
	after, err := s.After(0, catalog.Eject{Faults: map[ids.Disk]string{disk: faultCrawls}})
	if err != nil {
		return false
	}
	for id, g := range s.Groups() {
		if !slices.Contains(g.InSync, disk) {
			continue
		}
		left, policy := after.Group(id), s.Policies[id.Policy()]
		if slices.Contains(left.InSync, disk) || left.Worth(after.Up) < max(policy.Minimum(), policy.Needed()+1) {
			return false
		}
	}
	return true
}

// ejectCrawlers takes in a node's timings, and ejects those of its disks that crawl and
// can be spared.
func (l leader) ejectCrawlers(ctx context.Context, r *report) error {
	for _, disk := range slices.Sorted(maps.Keys(r.Writes)) {
		if !l.Catalog.State().Up(disk) {
			l.speeds.forget(disk)
			continue
		}
		l.speeds.note(disk, r.Writes[disk], time.Now())
		c, crawls := l.speeds.crawler(disk, time.Now())
		if !crawls {
			continue
		}
		if err := l.ejectCrawler(ctx, c); err != nil {
			return err
		}
	}
	return nil
}

// ejectCrawler holds the turn, or two disks might each be spared by counting on the other.
func (l leader) ejectCrawler(ctx context.Context, c Crawler) error {
	select {
	case l.turns <- struct{}{}:
		defer func() { <-l.turns }()
	default:
		return nil // The next round tries again.
	}
	if !canSpare(l.Catalog.State(), c.Disk) {
		return nil
	}
	why := fmt.Sprintf("%s: a write took %v, and %v on them", faultCrawls,
		c.Write.Truncate(time.Millisecond), c.Usual.Truncate(10*time.Microsecond))
	return l.eject(ctx, catalog.Eject{Faults: map[ids.Disk]string{c.Disk: why}})
}

func crawled(d catalog.Disk) bool { return strings.HasPrefix(d.Fault, faultCrawls) }
