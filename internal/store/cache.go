package store

const (
	defaultCacheSize = 64 << 20
	cachedMapSize    = 9728 // A blockMap as Go allocates it, and its entry.
	minCachedMaps    = 8
)

// cache holds block maps. It evicts the least recently used of those that are
// not pinned. A map is pinned while a call changes it, while it is dirty, and
// while a checkpoint saves it.
type cache struct {
	limit   int
	entries map[layerKey]*cachedMap
	dirty   map[layerKey]*cachedMap
	saving  int
	lru     cachedMap // Heads a ring, newest first.
}

type cachedMap struct {
	*blockMap
	id     layerKey
	pins   int
	shared bool // A checkpoint is reading the map, so a change must copy it.
	// standIn marks the map of a layer that is new or unreadable. Unless it is
	// changed, it goes with its last pin.
	standIn    bool
	prev, next *cachedMap
}

func (c *cache) init(bytes int64) {
	c.limit = max(int(bytes/cachedMapSize), minCachedMaps)
	c.entries = map[layerKey]*cachedMap{}
	c.dirty = map[layerKey]*cachedMap{}
	c.lru.prev, c.lru.next = &c.lru, &c.lru
}

// pin returns a map if it is cached, for the caller to unpin.
func (c *cache) pin(id layerKey) *cachedMap {
	e := c.entries[id]
	if e != nil {
		e.pins++
		e.unlink()
	}
	return e
}

// add caches a map, pinned.
func (c *cache) add(id layerKey, m *blockMap, standIn bool) *cachedMap {
	for len(c.entries) >= c.limit && c.lru.prev != &c.lru {
		c.drop(c.lru.prev.id)
	}
	e := &cachedMap{blockMap: m, id: id, pins: 1, standIn: standIn}
	c.entries[id] = e
	return e
}

// unpin undoes pin or add. It accepts nil, and a map that has been dropped.
func (c *cache) unpin(e *cachedMap) {
	if e == nil {
		return
	}
	switch e.pins--; {
	case e.pins > 0 || c.entries[e.id] != e:
	case e.standIn:
		c.drop(e.id)
	default:
		e.prev, e.next = &c.lru, c.lru.next
		e.prev.next, e.next.prev = e, e
	}
}

func (e *cachedMap) unlink() {
	if e.next != nil {
		e.prev.next, e.next.prev = e.next, e.prev
		e.prev, e.next = nil, nil
	}
}

func (c *cache) drop(id layerKey) {
	if e := c.entries[id]; e != nil {
		e.unlink()
		delete(c.entries, id)
		delete(c.dirty, id)
	}
}

// modify readies a pinned map for a change.
func (c *cache) modify(e *cachedMap) {
	if e.shared {
		e.blockMap, e.shared = new(*e.blockMap), false
	}
	if c.dirty[e.id] == nil {
		c.dirty[e.id] = e
		e.pins++
	}
	e.standIn = false
}

// hasRoomFor reports whether e, which may be nil, can become dirty.
func (c *cache) hasRoomFor(e *cachedMap) bool {
	return len(c.dirty)+c.saving < c.limit || e == nil || c.dirty[e.id] != nil
}

// pinMap returns the map of a layer, for the caller to unpin. The map of a
// missing layer is empty, and that of a damaged one is all Lost. The caller
// holds s.mu, which pinMap lets go of to read.
func (s *Store) pinMap(id layerKey) (*cachedMap, error) {
	for s.err == nil {
		if e := s.cache.pin(id); e != nil {
			return e, nil
		}
		l := s.table.layer(id)
		if l == nil {
			return s.cache.add(id, &blockMap{}, true), nil
		}
		m, current, err := s.readMap(id, *l, buffered)
		if !current || s.cache.entries[id] != nil || s.err != nil {
			continue
		}
		l = s.table.layer(id)
		if err != nil {
			if !l.lost {
				s.log.Warn("block map is damaged", "object", id.key, "layer", id.layer, "cause", err)
			}
			m = lostMap()
		}
		// The loss stays in memory, and the next call reads again, in case the
		// fault has passed.
		l.lost = err != nil
		return s.cache.add(id, m, l.lost), nil
	}
	return nil, s.err
}

// cold reports whether a layer's map would have to be read.
func (s *Store) cold(id layerKey) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cache.entries[id] == nil && s.table.layer(id) != nil
}

// warm brings a layer's map into the cache, if it can.
func (s *Store) warm(id layerKey) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, _ := s.pinMap(id) // Whoever needs the map meets the error too.
	s.cache.unpin(m)
}

// readMap reads a layer's slot without s.mu, which the caller holds. It reports
// whether the slot was the layer's throughout.
func (s *Store) readMap(id layerKey, l layer, how access) (m *blockMap, current bool, err error) {
	cuts := s.cuts
	err = s.unlocked(func() (err error) {
		if m, err = s.maps.read(id.key, l, how); err != nil {
			s.doubtDevice()
			// A page in the cache may be stale, and an error may pass.
			if m, err = s.maps.read(id.key, l, how); err != nil && how != direct {
				m, err = s.maps.read(id.key, l, direct)
			}
		}
		return err
	})
	// Only a cut gives a layer another slot.
	now := s.table.layer(id)
	return m, now != nil && now.slot == l.slot && s.cuts == cuts, err
}
