package replica

import (
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

func TestOnlyWhatTheMarkHasPassedHidesABlock(t *testing.T) {
	at := func(generation ids.Generation, seq uint64) ids.Version {
		return ids.Version{Generation: generation, Seq: seq}
	}
	var s sightings
	for _, step := range []struct {
		why           string
		version, mark ids.Version
		layer         ids.Layer
		present, want int // Blocks from the first.
	}{
		{"nothing was seen before", at(1, 5), at(1, 4), 1, 1, 0},
		{"the mark has not moved", at(1, 7), at(1, 4), 1, 2, 0},
		{"it has passed the first sighting", at(1, 9), at(1, 8), 1, 3, 1},
		{"that generation's last write may have been taken back", at(2, 2), at(2, 1), 1, 4, 0},
		{"that was another layer", at(2, 4), at(2, 3), 2, 4, 0},
	} {
		now := sighting{version: step.version, layer: step.layer, present: store.Run(0, step.present)}
		if got := s.settled(store.Key{}, now, step.mark); got.Count() != step.want {
			t.Errorf("%s: %d blocks count as settled, want %d", step.why, got.Count(), step.want)
		}
	}
}
