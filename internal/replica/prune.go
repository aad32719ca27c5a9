package replica

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

const (
	// pruneAtOnce is how many objects' pruning shares a commit of the journal.
	pruneAtOnce = 16
	// layersAtOnce is how many layers are pruned before writes get their turn.
	layersAtOnce = 16
	allLayers    = math.MaxInt
	// prunePatience is how long pruning waits for an object that is being written.
	prunePatience = 500 * time.Millisecond
)

// backlog holds the objects that may have blocks which no view shows. It is not
// stored: after a restart the disk looks at them all.
type backlog struct {
	grew chan struct{}

	mu   sync.Mutex
	keys map[store.Key]bool
	seen map[ids.Volume]ids.Epoch // Each volume's Pruned when all its objects were last added.
}

func (b *backlog) add(keys ...store.Key) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, key := range keys {
		b.keys[key] = true
	}
	select {
	case b.grew <- struct{}{}:
	default:
	}
}

func (b *backlog) take() []store.Key {
	b.mu.Lock()
	defer b.mu.Unlock()
	keys := slices.Collect(maps.Keys(b.keys))
	b.keys = map[store.Key]bool{}
	return keys
}

// news reports whether a volume has lost a view since it was last asked about.
func (b *backlog) news(v *catalog.Volume) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.seen[v.ID] >= v.Pruned {
		return false
	}
	b.seen[v.ID] = v.Pruned
	return true
}

func (b *backlog) forget(volume ids.Volume) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.seen, volume)
}

// Hidden receives when writes may have left something for Collect.
func (d *Disk) Hidden() <-chan struct{} { return d.backlog.grew }

// pruneBacklog prunes each object of the backlog, and puts back those that must wait.
func (d *Disk) pruneBacklog() error {
	d.askMarks()
	var prunes errgroup.Group
	var failed atomic.Bool
	prunes.SetLimit(pruneAtOnce)
	for _, key := range d.backlog.take() {
		prunes.Go(func() (err error) {
			done := false
			if !failed.Load() {
				done, err = d.pruneInTurns(key)
			}
			if err != nil {
				failed.Store(true)
			}
			if done {
				d.sightings.forget(key)
			} else {
				d.backlog.add(key)
			}
			return err
		})
	}
	return prunes.Wait()
}

var errMoreLayers = errors.New("more layers are to be pruned")

func (d *Disk) pruneInTurns(key store.Key) (done bool, err error) {
	for {
		ctx, cancel := context.WithTimeout(d.service.tasks.ctx, prunePatience)
		locked := d.locks.lock(ctx, key) == nil
		if cancel(); !locked {
			return false, nil
		}
		done, err = d.prune(key, layersAtOnce)
		d.locks.unlock(key)
		if !errors.Is(err, errMoreLayers) {
			return done, err
		}
		time.Sleep(time.Millisecond) // A write that waits for the lock takes it meanwhile.
	}
}

// prune drops the blocks of a locked object that no view shows, and reports whether
// that is all of them. Later views are made from the present ones, so what is
// hidden stays hidden. Only an in-sync disk knows that its layers are right.
func (d *Disk) prune(key store.Key, layers int) (done bool, err error) {
	v, err := d.viewOf(d.state(), key.Volume, key.Index)
	if err != nil || !v.group.Keeps(d.id) || v.key != key {
		return true, nil //nolint:nilerr // The whole object is garbage.
	}
	if !d.inSync(v.group) {
		return false, nil
	}
	undone, err := d.dropUndo(v)
	if err != nil {
		return false, err
	}
	info, mark := d.store.Stat(key), d.markOf(v.volume)
	settled := !info.Version.After(mark)
	hidden, err := hiddenBlocks(v.volume, info.Layers, func(layer ids.Layer) (layerMap, error) {
		m, err := d.mapOf(key, layer)
		// A write that is not settled may yet be taken back, so it hides nothing.
		if err == nil && !settled && layer == v.volume.Top() {
			m.present = d.sightings.settled(key, sighting{info.Version, layer, m.present, time.Now()}, mark)
		}
		return m, err
	})
	for i := 0; i < len(hidden) && err == nil; i++ {
		c := store.Change{Key: key, Version: info.Version, Layer: info.Layers[i].ID}
		for block, count := range hidden[i].Runs() {
			c.Extents = append(c.Extents, store.Extent{Block: block, Count: count, Kind: store.Absent})
		}
		if len(c.Extents) > 0 {
			if layers--; layers < 0 {
				return false, errMoreLayers
			}
			_, err = d.store.Apply(c)
		}
	}
	if !undone && hidden == nil {
		d.sightings.settled(key, sighting{version: info.Version, at: time.Now()}, mark) // In case the mark never comes.
	}
	return err == nil && undone && (settled || hidden == nil), err
}

// hiddenBlocks returns, for each of an object's layers, the blocks that no view of
// the volume shows, or nil if every layer is some view's highest. A lost block may
// turn out to be absent, so it hides nothing.
func hiddenBlocks(v *catalog.Volume, layers []store.LayerInfo, mapOf func(ids.Layer) (layerMap, error)) ([]store.Blocks, error) {
	heads := headsOf(v, layers)
	lowest := slices.Index(heads, nil)
	if lowest < 0 {
		return nil, nil
	}
	hidden, hides := make([]store.Blocks, len(layers)), make([]store.Blocks, len(layers))
	unreadable := make([]bool, len(layers))
	for i := lowest; i < len(layers); i++ {
		m, err := mapOf(layers[i].ID)
		if err != nil {
			return nil, err
		}
		if heads[i] == nil {
			hidden[i], unreadable[i] = m.present, m.lost == allBlocks
		}
		hides[i] = m.present.Without(m.lost)
	}
	for head, view := range heads {
		above := hides[head]
		for i := head - 1; i >= 0 && view != nil; i-- {
			if !view.Chain.Has(layers[i].ID) {
				continue
			}
			if heads[i] != nil {
				break // Its own view shows all that this one does below it.
			}
			hidden[i] = hidden[i].Within(above)
			if unreadable[i] {
				hidden[i] = store.Blocks{} // A change would make the loss last.
			}
			above.Add(hides[i])
		}
	}
	return hidden, nil
}

// headsOf returns, for each of an object's layers, a view in which it is the object's
// highest, or nil. Such views all have the same layers below it.
func headsOf(v *catalog.Volume, layers []store.LayerInfo) []*catalog.View {
	heads := make([]*catalog.View, len(layers))
	for view := range v.Views() {
		i, _ := slices.BinarySearchFunc(layers, view.Top()+1, func(l store.LayerInfo, id ids.Layer) int { return cmp.Compare(l.ID, id) })
		for i--; i >= 0; i-- {
			if view.Chain.Has(layers[i].ID) {
				heads[i] = view
				break
			}
		}
	}
	return heads
}
