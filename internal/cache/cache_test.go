package cache

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// source stands for the disks of one object, and counts the fetches of each block.
type source struct {
	object Object
	absent store.Blocks
	// before, if set, runs first in each fetch, and may hold it up or fail it.
	before func(ctx context.Context, block int) error

	mu      sync.Mutex
	fetched [ids.BlocksPerObject]int
}

func (s *source) contents(block int) []byte {
	if s.absent.Has(block) {
		return make([]byte, ids.BlockSize)
	}
	return bytes.Repeat(fmt.Appendf(nil, "%4d%4d%8d", s.object.Layer, s.object.Index, block), ids.BlockSize/16)
}

func (s *source) fetch(ctx context.Context, first int, into []byte) (store.Blocks, error) {
	run := store.Run(first, len(into)/ids.BlockSize)
	if s.before != nil {
		if err := s.before(ctx, first); err != nil {
			return store.Blocks{}, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for block := range run.All() {
		s.fetched[block]++
		copy(into[(block-first)*ids.BlockSize:], s.contents(block))
	}
	return run.Without(s.absent), nil
}

// read returns the cache's error, or one that names a wrong answer.
func (s *source) read(ctx context.Context, c *Cache, first, count int) error {
	wanted, into := store.Run(first, count), make([]byte, count*ids.BlockSize)
	absent, err := c.Read(ctx, Read{Object: s.object, Wanted: wanted, First: first, Into: into, Fetch: s.fetch})
	if err != nil {
		return err
	}
	if absent != wanted.Within(s.absent) {
		return fmt.Errorf("the wrong ones of %d blocks from %d are absent", count, first)
	}
	for block := range wanted.All() {
		if got := into[(block-first)*ids.BlockSize:][:ids.BlockSize]; !bytes.Equal(got, s.contents(block)) {
			return fmt.Errorf("block %d of %v holds %q", block, s.object, got[:16])
		}
	}
	return nil
}

func (s *source) mustRead(t *testing.T, c *Cache, first, count int) {
	t.Helper()
	if err := s.read(t.Context(), c, first, count); err != nil {
		t.Error(err)
	}
}

// start begins a read, and returns once it has ended or is waiting.
func (s *source) start(ctx context.Context, c *Cache, first, count int) <-chan error {
	done := make(chan error, 1)
	go func() { done <- s.read(ctx, c, first, count) }()
	synctest.Wait()
	return done
}

func (s *source) wantFetched(t *testing.T, first, count, times int) {
	t.Helper()
	for block := range store.Run(first, count).All() {
		if s.fetched[block] != times {
			t.Fatalf("block %d was fetched %d times, want %d", block, s.fetched[block], times)
		}
	}
}

// heldSource returns a source whose fetches each wait for an outcome.
func heldSource() (*source, chan<- error) {
	outcomes := make(chan error)
	return &source{before: func(ctx context.Context, _ int) error {
		select {
		case err := <-outcomes:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}}, outcomes
}

func newCache(t *testing.T, blocks int64) *Cache {
	c := New(blocks * ids.BlockSize)
	t.Cleanup(c.Close)
	return c
}

func want(t *testing.T, done <-chan error, want error) {
	t.Helper()
	if err := <-done; !errors.Is(err, want) {
		t.Errorf("the read returned %v, want %v", err, want)
	}
}

func TestOverlappingReadersFetchEachBlockOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, 64)
		s, outcomes := heldSource()
		s.absent = store.Run(20, 5)
		var reads []<-chan error
		for i := range 49 {
			reads = append(reads, s.start(t.Context(), c, i*20%49, 16))
		}
		close(outcomes)
		for _, done := range reads {
			want(t, done, nil)
		}
		s.wantFetched(t, 0, 64, 1)
		if len(c.flights) != 0 {
			t.Errorf("%d objects still have flights", len(c.flights))
		}
	})
}

func TestObjectsAndSnapshotsDoNotMix(t *testing.T) {
	c := newCache(t, 64)
	sources := []*source{{object: Object{1, 1}, absent: store.Run(0, 2)}, {object: Object{1, 2}}, {object: Object{2, 1}}}
	for range 2 {
		for _, s := range sources {
			s.mustRead(t, c, 0, 4)
			s.wantFetched(t, 0, 4, 1)
		}
	}
}

func TestSizeIsBoundedAndABlockInUseStays(t *testing.T) {
	const capacity = chunkBlocks + 10
	c, s := newCache(t, capacity), &source{}
	for block := 1; block < ids.BlocksPerObject; block++ {
		s.mustRead(t, c, 0, 1)
		s.mustRead(t, c, block, 1)
	}
	s.wantFetched(t, 0, ids.BlocksPerObject, 1)
	if b := c.blocks; len(b.where) != capacity || len(b.slots) != capacity || len(b.chunks) != 2 {
		t.Errorf("%d blocks are in %d slots and %d chunks, want %d in 2 chunks", len(b.where), len(b.slots), len(b.chunks), capacity)
	}
	s.mustRead(t, c, 0, ids.BlocksPerObject)
	s.wantFetched(t, 1, ids.BlocksPerObject-capacity, 2)
}

func TestAbsentBlocksAreRememberedAndTakeNoRoom(t *testing.T) {
	c, s := newCache(t, 2), &source{absent: store.Run(1, 98)}
	s.mustRead(t, c, 0, 50)
	s.mustRead(t, c, 50, 50)
	s.mustRead(t, c, 0, 100)
	s.wantFetched(t, 0, 100, 1)
}

func TestFailedFetchKeepsNothing(t *testing.T) {
	c, s, broken := newCache(t, 8), &source{}, errors.New("broken")
	s.mustRead(t, c, 2, 1) // It parts the next read into two fetches.
	s.before = func(_ context.Context, block int) error { return map[int]error{0: broken}[block] }
	if err := s.read(t.Context(), c, 0, 5); !errors.Is(err, broken) {
		t.Fatalf("the read returned %v, want %v", err, broken)
	}
	s.before = nil
	s.mustRead(t, c, 0, 5)
}

func TestWaiterFetchesForItselfAfterAFailure(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, broken := newCache(t, 8), errors.New("broken")
		s, outcomes := heldSource()
		first, second := s.start(t.Context(), c, 0, 4), s.start(t.Context(), c, 0, 4)
		outcomes <- broken
		want(t, first, broken)
		close(outcomes)
		want(t, second, nil)
	})
}

func TestCancellingEndsOnlyThatRead(t *testing.T) {
	for cancelled, name := range []string{"fetcher", "waiter"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newCache(t, 8)
				s, outcomes := heldSource()
				contexts := []context.Context{t.Context(), t.Context()}
				ctx, cancel := context.WithCancel(t.Context())
				contexts[cancelled] = ctx
				reads := []<-chan error{s.start(contexts[0], c, 0, 4), s.start(contexts[1], c, 0, 4)}
				cancel()
				want(t, reads[cancelled], context.Canceled)
				close(outcomes)
				want(t, reads[1-cancelled], nil)
				s.wantFetched(t, 0, 4, 1)
			})
		})
	}
}

func TestSizeOfZeroReadsFromTheDisks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCache(t, 0)
		s, outcomes := heldSource()
		first, second := s.start(t.Context(), c, 0, 4), s.start(t.Context(), c, 0, 4)
		close(outcomes)
		want(t, first, nil)
		want(t, second, nil)
		s.wantFetched(t, 0, 4, 2)
	})
}

func TestClosedCacheReadsFromTheDisks(t *testing.T) {
	c, s := newCache(t, 8), &source{}
	s.mustRead(t, c, 0, 4)
	c.Close()
	s.mustRead(t, c, 0, 4)
	s.mustRead(t, c, 0, 4)
	s.wantFetched(t, 0, 4, 3)
}
