package replica

import (
	"sync"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// decodedLayers remembers how far each unfinished rebuild of a shard has come. An object with
// hundreds of layers takes longer than it may stay locked, so it is rebuilt in several turns.
// Nothing changes a frozen layer, so one that was made right stays right.
type decodedLayers struct {
	mu     sync.Mutex
	shards map[store.Key]decodedUpTo
}

type decodedUpTo struct {
	layer ids.Layer
	// The record is void if anything else has changed the shard, or after a recovery.
	digest    uint64
	unvouched ids.Volume
}

func (l *decodedLayers) note(v view, now store.Info, layer ids.Layer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.shards == nil {
		l.shards = map[store.Key]decodedUpTo{}
	}
	l.shards[v.key] = decodedUpTo{layer, digestOf(now), v.group.Unvouched}
}

// resumeAt returns the lowest layer that may still be wrong, or 0 if any may.
func (l *decodedLayers) resumeAt(v view, now store.Info) ids.Layer {
	l.mu.Lock()
	defer l.mu.Unlock()
	done, known := l.shards[v.key]
	if !known || done.digest != digestOf(now) || done.unvouched != v.group.Unvouched {
		return 0
	}
	return done.layer + 1
}

func (l *decodedLayers) forget(key store.Key) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.shards, key)
}
