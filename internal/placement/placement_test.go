package placement

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

func TestNewPlacementIsWithinOneGroupOfEveryShare(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for width := 1; width <= MaxWidth; width++ {
		disks := mixedDisks(r, width+2+r.IntN(60), width+r.IntN(3))
		load := loads(place(t, width, disks, nil))
		for id, share := range shares(width, disks) {
			if math.Abs(float64(load[id])-share) > 1 {
				t.Errorf("width %d: %v holds %d groups and its share is %.2f", width, id, load[id], share)
			}
		}
	}
}

// Sizes, zones and members all change at once, with weights of any magnitude.
func TestAnyUpheavalSettlesInOneStepWhateverTheOrder(t *testing.T) {
	for seed := range uint64(15) {
		r := rand.New(rand.NewPCG(seed, 2))
		width := 1 + r.IntN(8)
		var groups [][]ids.Disk
		for range 3 {
			disks := mixedDisks(r, width+3+r.IntN(20), width+r.IntN(4))
			disks[0].Weight = math.MaxInt64 >> r.IntN(63)
			disks[1].Weight = math.MaxInt64 >> r.IntN(63)
			previous := groups
			groups = place(t, width, disks, previous)
			r.Shuffle(len(disks), func(i, j int) { disks[i], disks[j] = disks[j], disks[i] })
			if n := moves(groups, place(t, width, disks, previous)); n != 0 {
				t.Fatalf("seed %d: the order of the disks changed %d members", seed, n)
			}
			if n := moves(groups, place(t, width, disks, groups)); n != 0 {
				t.Fatalf("seed %d: placing again moved %d members", seed, n)
			}
		}
	}
}

// A rebuild reads from a lost disk's partners, and reads go to data shards, so
// both should be spread, also in a cluster that grew a disk at a time.
func TestPartnersAndPositionsAreSpread(t *testing.T) {
	const n, width = 12, 3
	disks := equalDisks(n, 1)
	var grown [][]ids.Disk
	for i := width; i <= n; i++ {
		grown = place(t, width, disks[:i], grown)
	}
	for _, groups := range [][][]ids.Disk{grown, place(t, width, disks, nil)} {
		for _, a := range disks {
			partners, positions := map[ids.Disk]int{}, make([]int, width)
			for _, members := range groups {
				if i := slices.Index(members, a.ID); i >= 0 {
					positions[i]++
					partners[members[(i+1)%width]]++
					partners[members[(i+2)%width]]++
				}
			}
			const perPosition, perPartner = ids.GroupsPerPolicy / n, ids.GroupsPerPolicy * width * 2 / n / (n - 1)
			if slices.Max(positions) > perPosition*5/4 {
				t.Errorf("%v is in its positions %v times", a.ID, positions)
			}
			for b, shared := range partners {
				if shared > perPartner*3/2 {
					t.Errorf("%v and %v share %d groups, want about %d", a.ID, b, shared, perPartner)
				}
			}
		}
	}
}

func TestPreviousMayNameADiskTwiceOrNoDisk(t *testing.T) {
	disks := equalDisks(4, 1)
	previous := slices.Repeat([][]ids.Disk{{disks[0].ID, 0, disks[0].ID}}, ids.GroupsPerPolicy)
	place(t, 3, disks, previous)
}

func TestTooFewZones(t *testing.T) {
	disks := append(equalDisks(4, 2), Disk{ID: 9, Zone: "empty"})
	_, err := Place(1, ids.GroupsPerPolicy, 3, disks, nil)
	if got, ok := errors.AsType[*ZonesError](err); !ok || *got != (ZonesError{Need: 3, Have: 2}) {
		t.Errorf("got %v", err)
	}
}

func TestBadInputIsRefused(t *testing.T) {
	good := equalDisks(3, 1)
	for _, c := range []struct {
		want     string
		width    int
		disks    []Disk
		previous [][]ids.Disk
	}{
		{"1 to 20 disks, not 0", 0, good, nil},
		{"1 to 20 disks, not 21", 21, good, nil},
		{"needs 1 zones and the cluster has 0", 1, nil, nil},
		{"has no id", 1, []Disk{{Weight: 1}}, nil},
		{"negative weight", 1, []Disk{{ID: 1, Weight: -1}}, nil},
		{"listed twice", 1, []Disk{good[0], good[1], good[0]}, nil},
		{"has 1 groups", 1, good, [][]ids.Disk{{1}}},
		{"has 2 disks, not 3", 3, good, place(t, 2, good, nil)},
	} {
		if _, err := Place(1, ids.GroupsPerPolicy, c.width, c.disks, c.previous); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func BenchmarkPlace1000Disks(b *testing.B) {
	for _, c := range []struct{ width, zones int }{{3, 3}, {3, 100}, {3, 1000}, {20, 21}, {20, 1000}} {
		disks := mixedDisks(rand.New(rand.NewPCG(1, 3)), 1000, c.zones)
		for _, had := range []int{0, 500, 999} {
			b.Run(fmt.Sprintf("width=%d/zones=%d/had=%d", c.width, c.zones, had), func(b *testing.B) {
				previous, _ := Place(1, ids.GroupsPerPolicy, c.width, disks[:had], nil) // Of no disks, it is nil.
				for b.Loop() {
					if _, err := Place(1, ids.GroupsPerPolicy, c.width, disks, previous); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
	}
}
