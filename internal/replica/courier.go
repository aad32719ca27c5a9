package replica

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

const (
	// A write of this size may have a whole span, which takes a sync of its own.
	largeWrite = 64 << 10
	// maxSmallExtents keeps a full bundle's fields within the head of a message.
	maxSmallExtents = 16
	// A bundle this large gains little by growing, and leaves at once.
	maxBundleWrites, maxBundleBytes = 32, 256 << 10
	// maxHold is the longest that a write waits for the bundle before it, which
	// may be on a slow disk or a broken link.
	maxHold = 3 * time.Millisecond
	// Clients send more writes as theirs are answered. If minCrowd were under way, the
	// next bundle waits for most of them to come back, but for crowdHold at most.
	minCrowd  = 8
	crowdHold = time.Millisecond
)

func (q *writeRequest) bytes() int { return store.Change{Extents: q.Extents}.Bytes() }

func (q *writeRequest) small() bool {
	return len(q.Extents) <= maxSmallExtents && q.bytes() < largeWrite
}

// parcel is a write for one disk, and who waits for it.
type parcel struct {
	write  writeRequest
	errand errand[writeReply]
}

// courier takes a gateway's small writes to one disk. Those that come while a bundle
// is under way go together as the next: they would have waited for the disk's journal
// anyway, and now share one message and one sync. It is only a short cut. A write that
// the disk does not apply, for whatever reason, is then sent alone.
type courier struct {
	service *Service
	disk    ids.Disk

	mu      sync.Mutex
	waiting []parcel
	bytes   int
	awaited int         // How many the next bundle waits for.
	hold    *time.Timer // Runs while any are waiting or awaited.
	// Trips are numbered. Only the latest is waited for, since an earlier may hang.
	left, returned uint64
}

func (s *Service) courierTo(disk ids.Disk) *courier {
	c, ok := s.couriers.Load(disk)
	if !ok {
		c, _ = s.couriers.LoadOrStore(disk, &courier{service: s, disk: disk})
	}
	return c.(*courier)
}

func (c *courier) post(p parcel) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting, c.bytes = append(c.waiting, p), c.bytes+p.write.bytes()
	switch {
	case c.returned == c.left && len(c.waiting) >= c.awaited, len(c.waiting) == maxBundleWrites, c.bytes >= maxBundleBytes:
		c.depart()
	case len(c.waiting) == 1 && c.awaited == 0:
		c.holdFor(maxHold)
	}
}

func (c *courier) holdFor(d time.Duration) {
	if c.hold == nil {
		c.hold = time.AfterFunc(d, c.stopHolding)
	} else {
		c.hold.Reset(d)
	}
}

func (c *courier) stopHolding() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaited = 0; len(c.waiting) > 0 {
		c.depart()
	}
}

// depart starts a trip. If the node is closing, the errands hear of that themselves.
func (c *courier) depart() {
	parcels, trip := c.load()
	c.service.tasks.start(func() {
		for len(parcels) > 0 {
			c.deliver(parcels)
			parcels, trip = c.turnAround(trip, len(parcels))
		}
	})
}

// load takes all that are waiting, under the lock.
func (c *courier) load() (parcels []parcel, trip uint64) {
	if c.hold != nil {
		c.hold.Stop()
	}
	parcels, c.waiting, c.bytes, c.awaited = c.waiting, make([]parcel, 0, len(c.waiting)), 0, 0
	c.left++
	return parcels, c.left
}

// turnAround ends a trip, and returns the next if it is time for one.
func (c *courier) turnAround(trip uint64, delivered int) ([]parcel, uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.returned = max(c.returned, trip)
	crowd := len(c.waiting) + delivered
	switch most := crowd * 3 / 4; {
	case trip != c.left:
	case crowd >= minCrowd && len(c.waiting) < most:
		c.awaited = most
		c.holdFor(crowdHold)
	case len(c.waiting) > 0:
		return c.load()
	}
	return nil, 0
}

func (c *courier) deliver(parcels []parcel) {
	b := bundle{make([]writeRequest, len(parcels))}
	for i, p := range parcels {
		b.Writes[i] = p.write
	}
	r, err := c.send(b)
	answered := err == nil && len(r.Each) == len(parcels)
	for i, p := range parcels {
		if answered && r.Each[i].Applied {
			c.service.noteFull(c.disk, r.Fullness)
			p.errand.finish(writeReply{Empty: r.Each[i].Empty, Fullness: r.Fullness}, nil)
		} else {
			p.errand.start()
		}
	}
}

func (c *courier) send(b bundle) (receipts, error) {
	s := c.service
	if d := s.disks.get(c.disk); d != nil {
		return d.writeBundle(b), nil
	}
	body := make([][]byte, 0, len(b.Writes))
	for _, q := range b.Writes {
		body = payload(body, q.Extents)
	}
	r, _, err := opBundle.call(s.tasks.ctx, s.peers, c.disk, b, body...)
	return r, err
}
