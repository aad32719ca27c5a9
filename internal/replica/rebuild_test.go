package replica

import (
	"testing"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

func TestTargetIsTheLatestStageThatKShardsCanShow(t *testing.T) {
	older, newer := ids.Version{Generation: 1, Seq: 1}, ids.Version{Generation: 1, Seq: 2}
	layers := []store.LayerInfo{{ID: 1}}
	ahead, behind := store.Info{Version: newer, Layers: layers, Undo: true}, store.Info{Version: older, Layers: layers}
	disks := []ids.Disk{1, 2, 3}
	v := view{volume: &catalog.Volume{}, group: &catalog.Group{Coded: true, Home: disks, InSync: disks}}
	for name, c := range map[string]struct {
		shards [3]store.Info
		want   stage
	}{
		"all have the write":             {[3]store.Info{ahead, ahead, ahead}, stage{Version: newer}},
		"one lacks it":                   {[3]store.Info{ahead, behind, ahead}, stage{older, newer}},
		"one has the tombstone under it": {[3]store.Info{ahead, {Version: older}, {}}, stage{}},
	} {
		var answers []answer[objectState]
		for i, info := range c.shards {
			answers = append(answers, answer[objectState]{from: i, reply: objectState{Info: info}})
		}
		if got, ok := targetOf(v, hedge[objectState]{disks: disks}, answers, len(disks)); !ok || got.stage != c.want {
			t.Errorf("%s: the target is %+v (found: %t), and should be %+v", name, got.stage, ok, c.want)
		}
	}
}
