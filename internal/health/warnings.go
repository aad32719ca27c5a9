package health

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/units"
)

// warnings returns what looks like a mistake in the cluster's set-up. It may be meant,
// so it leaves health as it is.
func (s Survey) warnings() []string {
	warnings := append([]string{}, s.lookalikeZones()...)
	warnings = append(warnings, s.cannotAbsorb()...)
	for _, node := range slices.Sorted(maps.Keys(s.Reports)) {
		for _, t := range s.Reports[node].Troubles {
			if t.Warning {
				warnings = append(warnings, t.Problem)
			}
		}
	}
	return warnings
}

func (s Survey) lookalikeZones() (warnings []string) {
	members := map[string][]string{}
	for _, n := range s.Nodes() {
		members[n.Zone] = append(members[n.Zone], n.Name)
	}
	spellings := map[string][]string{}
	for _, zone := range slices.Sorted(maps.Keys(members)) {
		folded := strings.ToLower(zone)
		spellings[folded] = append(spellings[folded], fmt.Sprintf("%s (%s)", zone, units.List(members[zone])))
	}
	for _, folded := range slices.Sorted(maps.Keys(spellings)) {
		if zones := spellings[folded]; len(zones) > 1 {
			warnings = append(warnings, fmt.Sprintf("zones %s differ only in case, and count as different, so two copies may fail together\n"+
				"If they are one zone, restart the misspelt nodes with the right --zone, one at a time.", strings.Join(zones, " and ")))
		}
	}
	return warnings
}
