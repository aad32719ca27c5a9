package store

import (
	"errors"

	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
)

// verifyStep is how many blocks Verify reads at once.
const verifyStep = 256

// Sums returns a copy of a layer's sums. All are absent if there is no such layer.
func (s *Store) Sums(key Key, layer ids.Layer) (*Sums, error) {
	if err := s.enter(); err != nil {
		return nil, err
	}
	defer s.calls.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	m, err := s.pinMap(layerKey{key, layer})
	if err != nil {
		return nil, err
	}
	defer s.cache.unpin(m)
	return new(m.sums), nil
}

// Verify reads a layer from the device, past every cache. It returns how many
// bytes of data it checked, and the blocks that are damaged or Lost.
func (s *Store) Verify(key Key, layer ids.Layer) (checked int64, bad Blocks, err error) {
	if err := s.enter(); err != nil {
		return 0, bad, err
	}
	defer s.calls.Done()
	contents, err := s.verifyMap(layerKey{key, layer})
	if err != nil {
		return 0, bad, err
	}
	buf := buffer.Get(verifyStep * ids.BlockSize)
	defer buf.Release()
	r := Read{Key: key, Sees: func(l ids.Layer) bool { return l == layer }, Into: buf.Bytes}
	for ; r.Block < ids.BlocksPerObject; r.Block += verifyStep {
		if contents.spans&spansOf(r.Block, verifyStep) == 0 {
			continue
		}
		_, err := s.read(r, direct)
		if damage, ok := errors.AsType[*DamageError](err); ok {
			bad.Add(damage.Blocks)
		} else if err != nil {
			return 0, Blocks{}, err
		}
	}
	return int64(contents.blocks) * ids.BlockSize, bad, nil
}

// verifyMap checks a layer's slot. If only memory still has a good copy of the
// map, the next checkpoint saves that again, and nothing is lost.
func (s *Store) verifyMap(id layerKey) (outline, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m, err := s.pinMap(id)
	if err != nil {
		return outline{}, err
	}
	defer s.cache.unpin(m)
	l := s.table.layer(id)
	if m.standIn || m.shared || l.slot == 0 {
		return m.outline, nil
	}
	if _, current, err := s.readMap(id, *l, direct); current && err != nil {
		s.log.Warn("block map is damaged, and will be saved again", "object", id.key, "layer", id.layer, "cause", err)
		l = s.table.layer(id)
		s.slots.retire(l.slot)
		l.slot = 0
		s.cache.modify(m)
		s.table.dirty[id.key] = struct{}{}
	}
	return m.outline, s.err
}
