package replica

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// someBlocks are few, so that layers overlap.
var someBlocks = []int{0, 63, 64, ids.BlocksPerObject - 1}

// layeredObject is one object of a volume that has a history.
type layeredObject struct {
	volume catalog.Volume
	layers []store.LayerInfo
	maps   map[ids.Layer]layerMap
	// parent is the tree of layers, kept apart from the chains that describe it.
	parent map[ids.Layer]ids.Layer
}

// drawObject takes, deletes and returns to snapshots, and writes in between.
func drawObject(t *rapid.T) *layeredObject {
	o := &layeredObject{maps: map[ids.Layer]layerMap{}, parent: map[ids.Layer]ids.Layer{}}
	v := &o.volume
	v.Chain = catalog.Chain{{First: 1, Last: 1}}
	o.drawTop(t)
	for range rapid.IntRange(0, 16).Draw(t, "steps") {
		next := v.Top() + ids.Layer(rapid.IntRange(1, 2).Draw(t, "gap")) // Other volumes take ids too.
		if len(v.Snapshots) > 0 && rapid.IntRange(0, 2).Draw(t, "rollback") == 2 {
			to := v.Snapshots[rapid.IntRange(0, len(v.Snapshots)-1).Draw(t, "to")]
			o.parent[next] = to.Top()
			v.Chain = append(slices.Clone(to.Chain), catalog.Span{First: next, Last: next})
		} else {
			o.parent[next] = v.Top()
			v.Snapshots = append(v.Snapshots, &catalog.Snapshot{View: v.View})
			v.Chain = slices.Clone(v.Chain)
			v.Chain[len(v.Chain)-1].Last = next
		}
		o.drawTop(t)
	}
	v.Snapshots = slices.DeleteFunc(v.Snapshots, func(*catalog.Snapshot) bool { return rapid.Bool().Draw(t, "delete") })
	v.Deleted = rapid.IntRange(0, 4).Draw(t, "volume deleted") == 4
	return o
}

func (o *layeredObject) drawTop(t *rapid.T) {
	var m layerMap
	for _, block := range rapid.SliceOfN(rapid.SampledFrom(someBlocks), 0, 4).Draw(t, "blocks") {
		m.present.Set(block)
		if rapid.IntRange(0, 5).Draw(t, "lost") == 5 {
			m.lost.Set(block)
		}
	}
	if top := o.volume.Top(); !m.present.Empty() {
		o.layers, o.maps[top] = append(o.layers, store.LayerInfo{ID: top}), m
	}
}

// needed reads each block of each view, and returns the blocks that it came across.
// It reads on past one that is lost.
func (o *layeredObject) needed() map[ids.Layer]store.Blocks {
	needed := map[ids.Layer]store.Blocks{}
	for view := range o.volume.Views() {
		for _, block := range someBlocks {
			for layer := view.Top(); layer != 0; layer = o.parent[layer] {
				m, blocks := o.maps[layer], needed[layer]
				if !m.present.Has(block) {
					continue
				}
				blocks.Set(block)
				needed[layer] = blocks
				if !m.lost.Has(block) {
					break
				}
			}
		}
	}
	return needed
}

func TestHiddenBlocksAreThoseThatNoViewNeeds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		o := drawObject(t)
		hidden, err := hiddenBlocks(&o.volume, o.layers, func(l ids.Layer) (layerMap, error) { return o.maps[l], nil })
		if err != nil {
			t.Fatal(err)
		}
		if hidden == nil {
			hidden = make([]store.Blocks, len(o.layers))
		}
		needed := o.needed()
		for i, l := range o.layers {
			if want := o.maps[l.ID].present.Without(needed[l.ID]); hidden[i] != want {
				t.Fatalf("layer %d has %v hidden, want %v", l.ID, slices.Collect(hidden[i].All()), slices.Collect(want.All()))
			}
		}
	})
}
