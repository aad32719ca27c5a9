// Package placement decides which disks hold each group of a policy.
//
// It keeps what it can of the placement in force, fills the vacancies by
// weighted rendezvous hashing, and then moves members until every disk's load
// is near its share. It uses integers only and sorts its input, so that every
// node reaches the same answer on any processor.
package placement

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// MaxWidth is the most disks in a group: enough for a 16+4 erasure code.
const MaxWidth = 20

// Disk is a disk that may hold groups.
type Disk struct {
	ID     ids.Disk
	Zone   string
	Weight int64 // Its capacity in bytes. A disk of no weight holds nothing.
}

// ZonesError reports that there are fewer zones than a group has members.
type ZonesError struct {
	Need, Have int
}

func (e *ZonesError) Error() string {
	return fmt.Sprintf("it needs %d zones and the cluster has %d", e.Need, e.Have)
}

// Place returns, for each of a policy's groups, width disks in
// distinct zones. It returns a *ZonesError if there are too few zones.
//
// A disk's share of the members follows its weight, except that a zone holds
// at most one member of each group. No disk's load is further from its share
// than 4% or one group, whichever is more.
//
// previous is the placement in force, or nil for a new policy. It may name
// disks that are gone or that now share a zone. Few members move from it, and
// none if it is good as it is. A disk that stays in a group keeps its position.
func Place(policy ids.Policy, groups, width int, disks []Disk, previous [][]ids.Disk) ([][]ids.Disk, error) {
	disks = slices.SortedFunc(slices.Values(disks), func(a, b Disk) int { return cmp.Compare(a.ID, b.ID) })
	if err := cmp.Or(checkShape(groups, width, previous), checkDisks(disks)); err != nil {
		return nil, err
	}
	p := newPlan(policy, groups, width, disks)
	if len(p.zones) < width {
		return nil, &ZonesError{Need: width, Have: len(p.zones)}
	}
	p.recall(previous)
	p.apportion()
	p.keep(previous)
	p.fill()
	p.balance()
	return p.arrange(previous), nil
}

func checkShape(groups, width int, previous [][]ids.Disk) error {
	if groups < 1 || groups > ids.GroupsPerPolicy {
		return fmt.Errorf("a policy has 1 to %d groups, not %d", ids.GroupsPerPolicy, groups)
	}
	if width < 1 || width > MaxWidth {
		return fmt.Errorf("a group has 1 to %d disks, not %d", MaxWidth, width)
	}
	if n := len(previous); n != 0 && n != groups {
		return fmt.Errorf("the previous placement has %d groups, not %d", n, groups)
	}
	for g, members := range previous {
		if len(members) != width {
			return fmt.Errorf("group %d of the previous placement has %d disks, not %d", g, len(members), width)
		}
	}
	return nil
}

func checkDisks(sorted []Disk) error {
	for i, d := range sorted {
		switch {
		case d.ID == 0:
			return fmt.Errorf("a disk in zone %q has no id", d.Zone)
		case d.Weight < 0:
			return fmt.Errorf("disk %v has a negative weight, %d", d.ID, d.Weight)
		case i > 0 && d.ID == sorted[i-1].ID:
			return fmt.Errorf("disk %v is listed twice", d.ID)
		}
	}
	return nil
}
