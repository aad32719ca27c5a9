package placement

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestGrowingByEqualDisksMovesOneShareEachTime(t *testing.T) {
	for _, c := range []struct{ width, perZone, from, to int }{
		{1, 1, 1, 12}, {3, 1, 3, 40}, {3, 4, 9, 40}, {3, 10, 485, 500}, {6, 2, 11, 30}, {20, 1, 20, 26},
	} {
		disks := equalDisks(c.to, c.perZone)
		groups := place(t, c.width, disks[:c.from], nil)
		worst := 0.0
		for n := c.from + 1; n <= c.to; n++ {
			next := place(t, c.width, disks[:n], groups)
			// The first disk of a small zone can be due more than 1/n.
			share := max(float64(c.width*ids.GroupsPerPolicy)/float64(n), shares(c.width, disks[:n])[disks[n-1].ID])
			worst = max(worst, float64(moves(groups, next))/share)
			groups = next
		}
		t.Logf("%+v: at worst %.3f shares moved", c, worst)
		if worst > 1.2 {
			t.Fail()
		}
	}
}

// Each cluster gains and loses disks at random, so that every step starts from
// whatever imbalance the earlier ones left.
func TestChangingOneOfMixedDisksMovesLittleElse(t *testing.T) {
	var worstAdd, worstRemove float64
	for seed := range uint64(32) {
		r := rand.New(rand.NewPCG(seed, 0))
		width := []int{1, 2, 3, 3, 3, 6, 11, 20}[r.IntN(8)]
		n := max(width, []int{3, 5, 8, 13, 30, 80, 200, 500}[seed%8])
		zones := width + r.IntN(min(n-width, 1<<r.IntN(8))+1)
		disks := mixedDisks(r, n, zones)
		groups := place(t, width, disks, nil)
		for step := range 8 {
			before := groups
			if len(disks) == zones || r.IntN(2) == 0 {
				d := newDisk(n+step, r.IntN(zones+1), terabyte<<r.IntN(5))
				disks = append(disks, d)
				groups = place(t, width, disks, before)
				worstAdd = max(worstAdd, float64(moves(before, groups)-1)/shares(width, disks)[d.ID])
			} else {
				i := zones + r.IntN(len(disks)-zones)
				held := loads(before)[disks[i].ID]
				disks = slices.Delete(disks, i, i+1)
				groups = place(t, width, disks, before)
				worstRemove = max(worstRemove, float64(moves(before, groups)-1)/float64(max(held, 1)))
			}
		}
	}
	t.Logf("at worst, one member and %.3f times a new disk's share, or %.3f times a removed disk's load", worstAdd, worstRemove)
	if worstAdd > 1.2 || worstRemove > 1.2 {
		t.Fail()
	}
}

func TestReplacementTakesOverExactlyWhatTheOldDiskHeld(t *testing.T) {
	disks := equalDisks(24, 4)
	before := place(t, 3, disks, nil)
	held := loads(before)[disks[5].ID]
	disks[5].ID = 99
	if n := moves(before, place(t, 3, disks, before)); n != held {
		t.Errorf("%d members moved, want %d", n, held)
	}
}

func TestDisksThatNowShareAZoneAreSeparated(t *testing.T) {
	disks := equalDisks(12, 1)
	before := place(t, 3, disks, nil)
	clashes := 0
	for _, members := range before {
		if slices.Contains(members, disks[0].ID) && slices.Contains(members, disks[1].ID) {
			clashes++
		}
	}
	disks[1].Zone = disks[0].Zone
	if n := moves(before, place(t, 3, disks, before)); clashes == 0 || n > 2*clashes {
		t.Errorf("%d members moved for %d clashes; want at most one out and one back for each", n, clashes)
	}
}

func TestDiskOfNoWeightIsEmptied(t *testing.T) {
	disks := equalDisks(5, 1)
	before := place(t, 3, disks, nil)
	disks[2].Weight = 0
	if n := loads(place(t, 3, disks, before))[disks[2].ID]; n != 0 {
		t.Errorf("it still holds %d groups", n)
	}
}
