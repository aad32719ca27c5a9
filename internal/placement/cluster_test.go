package placement

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
)

const terabyte = 1e12

func newDisk(n, zone int, weight int64) Disk {
	return Disk{ID: ids.Disk(ids.Mix(uint64(n + 1))), Zone: fmt.Sprint("z", zone), Weight: weight}
}

// equalDisks returns n disks of one size, perZone to a zone.
func equalDisks(n, perZone int) []Disk {
	disks := make([]Disk, n)
	for i := range disks {
		disks[i] = newDisk(i, i/perZone, 4*terabyte)
	}
	return disks
}

// mixedDisks returns n disks of 1 to 16 TB, dealt unevenly to so many zones.
func mixedDisks(r *rand.Rand, n, zones int) []Disk {
	disks := make([]Disk, n)
	for i := range disks {
		zone := i
		if i >= zones {
			zone = min(r.IntN(zones), r.IntN(2*zones))
		}
		disks[i] = newDisk(i, zone, terabyte<<r.IntN(5))
	}
	return disks
}

// place calls Place, and checks everything that it promises of any result.
func place(t *testing.T, width int, disks []Disk, previous [][]ids.Disk) [][]ids.Disk {
	t.Helper()
	groups, err := Place(1, ids.GroupsPerPolicy, width, disks, previous)
	if err != nil {
		t.Fatal(err)
	}
	checkZones(t, width, disks, groups)
	for g, members := range previous {
		for i, id := range groups[g] {
			if members[i] != id && slices.Contains(members, id) {
				t.Fatalf("group %d went from %v to %v: %v changed its position", g, members, groups[g], id)
			}
		}
	}
	load := loads(groups)
	for id, share := range shares(width, disks) {
		if math.Abs(float64(load[id])-share) > max(0.04*share, 1)+1e-3 {
			t.Fatalf("width %d, %d disks: %v holds %d groups and its share is %.2f", width, len(disks), id, load[id], share)
		}
	}
	return groups
}

func checkZones(t *testing.T, width int, disks []Disk, groups [][]ids.Disk) {
	t.Helper()
	zoneOf := map[ids.Disk]string{}
	for _, d := range disks {
		zoneOf[d.ID] = d.Zone
	}
	if len(groups) != ids.GroupsPerPolicy {
		t.Fatalf("%d groups", len(groups))
	}
	var zones []string
	for g, members := range groups {
		zones = zones[:0]
		for _, id := range members {
			if z := zoneOf[id]; z != "" && !slices.Contains(zones, z) {
				zones = append(zones, z)
			}
		}
		if len(members) != width || len(zones) != width {
			t.Fatalf("group %d is %v, in zones %v; want %d zones", g, members, zones, width)
		}
	}
}

// shares works the shares out another way than Place does: it searches for the
// members per byte at which the zones, each cut off at one member of every
// group, hold them all.
func shares(width int, disks []Disk) map[ids.Disk]float64 {
	zones := map[string]float64{}
	for _, d := range disks {
		zones[d.Zone] += float64(d.Weight)
	}
	low, high := 1e-30, 1e4
	for range 60 {
		rate, sum := math.Sqrt(low*high), 0.0
		for _, weight := range zones {
			sum += min(rate*weight, ids.GroupsPerPolicy)
		}
		if sum < float64(width*ids.GroupsPerPolicy) {
			low = rate
		} else {
			high = rate
		}
	}
	result := map[ids.Disk]float64{}
	for _, d := range disks {
		result[d.ID] = float64(d.Weight) * min(high, ids.GroupsPerPolicy/zones[d.Zone])
	}
	return result
}

func loads(groups [][]ids.Disk) map[ids.Disk]int {
	load := map[ids.Disk]int{}
	for _, members := range groups {
		for _, id := range members {
			load[id]++
		}
	}
	return load
}

// moves counts the members that differ between two placements.
func moves(before, after [][]ids.Disk) int {
	n := 0
	for g := range before {
		for i := range before[g] {
			if before[g][i] != after[g][i] {
				n++
			}
		}
	}
	return n
}
