// Package cache keeps the blocks of snapshots in memory for their clones. A
// snapshot never changes and its id is never reused, so nothing goes stale.
package cache

import (
	"context"
	"slices"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

const (
	// absences is for how many objects the absent blocks are remembered.
	absences = 16 << 10
	// fetchesAtOnce bounds the requests that one read makes.
	fetchesAtOnce = 8
)

// Object names an object of the snapshot whose top is Layer.
type Object struct {
	Layer ids.Layer
	Index ids.Index
}

// Read asks for some blocks of an object.
type Read struct {
	Object Object
	Wanted store.Blocks
	// Into has room for the blocks from First on.
	First int
	Into  []byte
	// Fetch reads a run of blocks from the disks, and says which were present.
	Fetch func(ctx context.Context, block int, into []byte) (store.Blocks, error)
}

func (r *Read) run(block, count int) []byte {
	return r.Into[(block-r.First)*ids.BlockSize:][:count*ids.BlockSize]
}

// Cache fetches each block once, however many ask for it at the same time.
type Cache struct {
	mu      sync.Mutex
	blocks  *clock
	absent  *lru.LRU[Object, store.Blocks]
	flights map[Object][]*flight
}

// flight is a fetch under way.
type flight struct {
	blocks store.Blocks
	landed chan struct{}
}

// New returns a cache of at most size bytes of blocks.
func New(size int64) *Cache {
	c := &Cache{blocks: newClock(int(size / ids.BlockSize)), flights: map[Object][]*flight{}}
	c.absent, _ = lru.NewLRU[Object, store.Blocks](absences, nil) // It refuses only a size of 0.
	return c
}

// Close returns the memory. Later reads go to the disks.
func (c *Cache) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.blocks.close()
}

// Read fills in the wanted blocks that the snapshot has, and returns the others.
func (c *Cache) Read(ctx context.Context, r Read) (absent store.Blocks, err error) {
	for !r.Wanted.Empty() {
		own, other := c.take(&r, &absent)
		if own != nil {
			present, err := fetch(ctx, &r, own.blocks)
			if c.land(&r, own, present, err == nil); err != nil {
				return absent, err
			}
			r.Wanted = r.Wanted.Without(own.blocks)
			absent.Add(own.blocks.Without(present))
		} else if other != nil {
			// If that fetch fails, this read makes its own.
			select {
			case <-other.landed:
			case <-ctx.Done():
				return absent, context.Cause(ctx)
			}
		}
	}
	return absent, nil
}

// take serves what it can of r. It starts a flight for the blocks that nobody is
// fetching, and also returns one that has some of the rest.
func (c *Cache) take(r *Read, absent *store.Blocks) (own, other *flight) {
	c.mu.Lock()
	defer c.mu.Unlock()
	known, _ := c.absent.Get(r.Object)
	absent.Add(r.Wanted.Within(known))
	r.Wanted = r.Wanted.Without(known)
	for block := range r.Wanted.All() {
		if c.blocks.get(key{r.Object, block}, r.run(block, 1)) {
			r.Wanted.Clear(block)
		}
	}
	unclaimed := r.Wanted
	for _, f := range c.flights[r.Object] {
		if rest := unclaimed.Without(f.blocks); rest != unclaimed {
			unclaimed, other = rest, f
		}
	}
	if !unclaimed.Empty() {
		own = &flight{unclaimed, make(chan struct{})}
		c.flights[r.Object] = append(c.flights[r.Object], own)
	}
	return own, other
}

func fetch(ctx context.Context, r *Read, blocks store.Blocks) (present store.Blocks, err error) {
	var mu sync.Mutex
	var fetches errgroup.Group
	fetches.SetLimit(fetchesAtOnce)
	for block, count := range blocks.Runs() {
		fetches.Go(func() error {
			some, err := r.Fetch(ctx, block, r.run(block, count))
			mu.Lock()
			defer mu.Unlock()
			present.Add(some.Within(blocks))
			return err
		})
	}
	err = fetches.Wait()
	return present, err
}

// land ends a flight, and keeps what it fetched.
func (c *Cache) land(r *Read, f *flight, present store.Blocks, fetched bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(f.landed)
	c.flights[r.Object] = slices.DeleteFunc(c.flights[r.Object], func(other *flight) bool { return other == f })
	if len(c.flights[r.Object]) == 0 {
		delete(c.flights, r.Object)
	}
	if !fetched {
		return
	}
	for block := range present.All() {
		c.blocks.put(key{r.Object, block}, r.run(block, 1))
	}
	if absent := f.blocks.Without(present); !absent.Empty() {
		known, _ := c.absent.Get(r.Object)
		absent.Add(known)
		c.absent.Add(r.Object, absent)
	}
}
