package store

import "testing"

func TestCensusCountsEachLayerThatAnObjectLoses(t *testing.T) {
	story(t, Config{Size: 100 * mib}, func(t *testing.T, r *rig) {
		volume := keyOf(0).Volume
		r.write(0, r.data(0, 1))
		r.write(2, r.data(0, 1))
		layers, before := r.Census(volume)
		if len(layers) != 1 {
			t.Fatalf("the volume has the layers %v", layers)
		}
		r.write(0, Extent{Count: 1, Kind: Absent})
		_, pruned := r.Census(volume)
		r.remove(keyOf(2))
		layers, removed := r.Census(volume)
		if len(layers) != 0 || pruned == before || removed == pruned {
			t.Fatalf("the layers %v are left, and the drops went %d, %d, %d", layers, before, pruned, removed)
		}
	})
}
