package store

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/kelpie/kelpie/internal/ids"
)

var (
	anyObject = rapid.IntRange(0, 3)
	anyLayer  = rapid.Map(rapid.IntRange(1, 4), func(i int) ids.Layer { return ids.Layer(i) })
	anyKind   = rapid.SampledFrom([]Kind{Data, Data, Data, Absent, Absent, Zero, Lost})
	// Most edges fall in a few spans, so that changes collide.
	anyEdge = rapid.OneOf(rapid.IntRange(0, 64), rapid.SampledFrom([]int{0, 16, 32, 48, 64}),
		rapid.IntRange(0, 200), rapid.IntRange(0, 64), rapid.SampledFrom([]int{16, 128, 1024}))
)

func (r *rig) anyChange(t *rapid.T) step {
	edges := rapid.SliceOfN(anyEdge, 0, 4).Draw(t, "edges")
	slices.Sort(edges)
	edges = slices.Compact(edges)
	var extents []Extent
	for i := len(edges) - 1; i > 0; i-- {
		e := Extent{Block: edges[i-1], Count: edges[i] - edges[i-1], Kind: anyKind.Draw(t, "kind")}
		if e.Kind == Data {
			e = r.data(e.Block, e.Count)
		}
		extents = append(extents, e)
	}
	undo := rapid.SampledFrom([]Undo{KeepUndo, SaveUndo, SaveUndo, DropUndo}).Draw(t, "undo")
	if undo == SaveUndo && len(edges) > 0 && edges[len(edges)-1] > ids.BlocksPerObject/2 {
		undo = KeepUndo // No shard is that large.
	}
	return applyingWith(undo, anyObject.Draw(t, "object"), anyLayer.Draw(t, "layer"), extents...)
}

func (r *rig) anyStep(t *rapid.T) step {
	switch rapid.IntRange(0, 11).Draw(t, "step") {
	case 8:
		return removing(keyOf(anyObject.Draw(t, "object")))
	case 9:
		return checkpointing
	case 10:
		return compacting
	case 11:
		return restarting
	}
	return r.anyChange(t)
}

func (r *rig) actions() map[string]func(*rapid.T) {
	steps := rapid.SliceOfN(rapid.Custom(r.anyStep), 1, 6)
	return map[string]func(*rapid.T){
		"steps": func(t *rapid.T) {
			for _, step := range steps.Draw(t, "steps") {
				_, err := step(r)
				must(t, err)
			}
		},
		"interrupted steps": func(t *rapid.T) {
			ifApplied, _ := r.crashAt(rapid.IntRange(1, 20).Draw(t, "cut"), steps.Draw(t, "steps"))
			r.powerCycle()
			r.settle(ifApplied)
		},
		"read": func(t *rapid.T) {
			key, top, hidden := keyOf(anyObject.Draw(t, "object")), anyLayer.Draw(t, "top"), anyLayer.Draw(t, "hidden")
			sees := func(l ids.Layer) bool { return l <= top && l != hidden }
			first, count := rapid.IntRange(0, 80).Draw(t, "first"), rapid.IntRange(0, 80).Draw(t, "count")
			must(t, r.want[key].compareRead(r.Store, Read{Key: key, Sees: sees, Block: first}, count))
		},
		"kill": func(t *rapid.T) {
			r.disk.Kill()
			r.stop()
			must(t, r.open())
		},
		"wait": func(*rapid.T) { time.Sleep(tick) },
	}
}

func TestRandomOperationsMatchTheModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			// A small disk is soon Full, which sends large writes through the journal.
			size := rapid.SampledFrom([]int64{0, 1 * mib}).Draw(t, "size")
			r := newRig(t, rapid.Uint64().Draw(t, "seed"), Config{Size: size, CacheSize: 1})
			defer func() { r.stop() }()
			t.Repeat(r.actions())
			r.check()
			r.checkSpace()
		})
	})
}
