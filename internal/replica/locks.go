package replica

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/store"
)

// locks lets one request at a time change each object of a disk, whatever its shard.
type locks struct {
	mu   sync.Mutex
	held map[store.Key]chan struct{} // Closed on release.
}

func (l *locks) lock(ctx context.Context, key store.Key) error {
	for {
		released := l.try(key)
		if released == nil {
			return nil
		}
		if err := await(ctx, released); err != nil {
			return err
		}
	}
}

// try takes the lock and returns nil, or else returns what to wait for.
func (l *locks) try(key store.Key) <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	key.Shard = 0
	if released, ok := l.held[key]; ok {
		return released
	}
	l.held[key] = make(chan struct{})
	return nil
}

func (l *locks) unlock(key store.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	key.Shard = 0
	close(l.held[key])
	delete(l.held, key)
}

// drain waits for the locks that are held now on the keys that match. A request
// consults the catalog only once it has its lock, so after this no request made
// under an older state can change those objects.
func (l *locks) drain(ctx context.Context, match func(store.Key) bool) error {
	l.mu.Lock()
	held := maps.Clone(l.held)
	l.mu.Unlock()
	maps.DeleteFunc(held, func(key store.Key, _ chan struct{}) bool { return !match(key) })
	for _, released := range slices.Collect(maps.Values(held)) {
		if err := await(ctx, released); err != nil {
			return err
		}
	}
	return nil
}
