package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/units"
)

// cannotAbsorb warns if the other nodes lack the room to rebuild what the fullest node holds.
func (s Survey) cannotAbsorb() []string {
	// With no zone to spare, nothing is rebuilt elsewhere whatever the room.
	rebuilds := false
	for _, p := range s.State.Policies {
		rebuilds = rebuilds || p.Width() < s.State.Zones()
	}
	if !rebuilds || len(s.Reports) < len(s.State.Nodes) {
		return nil
	}
	var spareInAll, worstLack int64
	for _, r := range s.Reports {
		for _, d := range r.Disks {
			if d.Spare == nil {
				return nil // Its release does not say.
			}
			spareInAll += *d.Spare
		}
	}
	var warnings []string
	for _, node := range slices.Sorted(maps.Keys(s.Reports)) {
		used, spareElsewhere := int64(0), spareInAll
		for _, d := range s.Reports[node].Disks {
			used, spareElsewhere = used+d.Used, spareElsewhere-*d.Spare
		}
		if lack := used - spareElsewhere; lack > worstLack {
			worstLack = lack
			warnings = []string{fmt.Sprintf("the cluster could not absorb the loss of node %s: it holds %s, and the others can spare %s\n"+
				"Its data would stay short of a copy until it returned. Add disks, or delete or trim volumes.",
				s.State.Nodes[node].Name, units.Size(used), units.Size(spareElsewhere))}
		}
	}
	return warnings
}
