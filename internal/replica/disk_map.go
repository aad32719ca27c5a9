package replica

import (
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

var allBlocks = store.Run(0, ids.BlocksPerObject)

func mapRequest(since ids.Layer) readRequest {
	return readRequest{Count: ids.BlocksPerObject, MapOnly: true, Since: since}
}

// layerMap sorts the blocks of one layer by kind.
type layerMap struct{ present, stored, lost store.Blocks }

func (d *Disk) mapOf(key store.Key, layer ids.Layer) (layerMap, error) {
	sums, err := d.store.Sums(key, layer)
	if err != nil {
		return layerMap{}, err
	}
	return mapOfSums(sums), nil
}

func mapOfSums(sums *store.Sums) (m layerMap) {
	for block, sum := range sums {
		switch sum.Kind() {
		case store.Absent:
			continue
		case store.Lost:
			m.lost.Set(block)
			m.stored.Set(block)
		case store.Data:
			m.stored.Set(block)
		case store.Zero, store.Vacant:
		}
		m.present.Set(block)
	}
	return m
}

// sight is what one view shows of an object, built from the top layer down.
type sight struct {
	view            *catalog.View // Nil shows nothing.
	sees            func(ids.Layer) bool
	present, stored store.Blocks
}

func (s *sight) needs(layer ids.Layer) bool {
	return s.view != nil && (s.sees == nil || s.sees(layer)) && s.present != allBlocks
}

// add returns the blocks that the view takes from a layer.
func (s *sight) add(layer ids.Layer, m layerMap) (shown store.Blocks) {
	if s.needs(layer) {
		shown = m.present.Without(s.present)
		s.present.Add(shown)
		s.stored.Add(shown.Within(m.stored))
	}
	return shown
}

// zeros returns the blocks that are known to read as zeros.
func (s *sight) zeros() store.Blocks {
	if s.view.Origin.Volume == 0 {
		return allBlocks.Without(s.stored)
	}
	return s.present.Without(s.stored)
}

// readMap says what a view holds of an object. A block has changed if the two views
// take it from different layers, which is the same on every disk whatever it has
// collected.
func (d *Disk) readMap(q readRequest) (readReply, error) {
	v, r, err := d.begin(q)
	if err != nil {
		return r, err
	}
	now, old := sight{sees: v.sees(), view: v.shown()}, sight{}
	if q.Since != 0 {
		old.view = &v.volume.Snapshot(q.Since).View
		old.sees = old.view.Chain.Has
	}
	info := d.store.Stat(v.key)
	var same store.Blocks
	for _, layer := range slices.Backward(info.Layers) {
		if !now.needs(layer.ID) && !old.needs(layer.ID) {
			continue
		}
		m, err := d.mapOf(v.key, layer.ID)
		if err != nil {
			return r, err
		}
		shown := now.add(layer.ID, m)
		same.Add(shown.Within(old.add(layer.ID, m)))
		r.Lost.Add(shown.Within(m.lost))
		if layer.ID == v.volume.Top() {
			r.Own = m.stored
		}
	}
	if r.Version, r.Present, r.Stored = info.Version, now.present, now.stored; old.view != nil {
		same.Add(now.zeros().Within(old.zeros()))
		old.present.Add(now.present)
		r.Changed = old.present.Without(same)
	}
	if !v.frozen() && d.store.Stat(v.key).Version != r.Version {
		return r, errChanged
	}
	_, err = d.readable(q)
	return r, err
}
