package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// diskSet holds the disks that are in service.
type diskSet map[ids.Disk]bool

func (s Survey) working() diskSet {
	working := diskSet{}
	for id := range s.State.Disks {
		working[id] = s.fault(id) == ""
	}
	return working
}

// worth counts the copies, or the shards, that they have in sync in a group.
func (set diskSet) worth(g *catalog.Group) int {
	return g.Worth(func(d ids.Disk) bool { return set[d] })
}

// stall is what a group cannot do until more of its disks work.
type stall string

const (
	noStall    stall = ""
	writeStall stall = "cannot take writes"
	fullStall  stall = "can be neither read nor written"
)

func (set diskSet) stall(scheme catalog.Scheme, g *catalog.Group) stall {
	// A recovery may leave less than the minimum, or even than is needed. Reads of what
	// it lost then fail rather than wait.
	switch up, all := set.worth(g), g.Worth(catalog.AnyDisk); {
	case up < min(all, scheme.Needed()), g.Salvaging:
		return fullStall
	case g.Short && up+len(g.Joining) < scheme.Minimum():
		return writeStall
	case up < max(scheme.Needed(), min(all, scheme.Minimum())):
		return writeStall
	}
	return noStall
}

// blocked finds the groups that cannot do without a disk that is down.
func (s Survey) blocked() (problems []string) {
	working := s.working()
	for _, kind := range []stall{fullStall, writeStall} {
		awaited, salvaging := map[string]bool{}, false
		volumes := s.State.VolumesIn(func(id ids.Group, g *catalog.Group) bool {
			if working.stall(s.State.Policies[id.Policy()].Scheme, g) != kind {
				return false
			}
			salvaging = salvaging || g.Salvaging
			for _, d := range s.neededBy(g) {
				if works, member := working[d]; member && !works {
					awaited[s.State.DescribeDisk(d)] = true
				}
			}
			return true
		})
		if len(volumes) > 0 {
			problems = append(problems, fmt.Sprintf("parts of %s %s: %s", catalog.NameVolumes(volumes), kind, waitFor(awaited, salvaging)))
		}
	}
	return problems
}

// neededBy returns the disks that a stalled group may be waiting for.
func (s Survey) neededBy(g *catalog.Group) []ids.Disk {
	switch {
	case g.Salvaging:
		return slices.Collect(maps.Keys(s.State.Disks))
	case g.Short || g.Coded && g.Unvouched != 0:
		return slices.Concat(g.InSync, g.Home)
	}
	return g.InSync
}

func waitFor(disks map[string]bool, salvaging bool) string {
	if len(disks) == 0 && salvaging {
		return "a recovery is gathering their newest copies from all disks\nThey go on by themselves when that is done."
	}
	if len(disks) == 0 {
		return "a recovery left too few of their shards\n" +
			"Add nodes, and writes go on. Or restore a backup to a new volume and delete the old."
	}
	return fmt.Sprintf("they wait for %s\n"+
		"Bring back what is down, and they go on by themselves. If it is gone for good, see: kelpie cluster recover --help",
		units.List(slices.Sorted(maps.Keys(disks))))
}

// missing finds the groups that have fewer copies or shards than they should.
func (s Survey) missing() (problems []string) {
	working := s.working()
	for _, policy := range slices.Sorted(maps.Keys(s.State.Policies)) {
		scheme := s.State.Policies[policy].Scheme
		fewest, readable := scheme.Width(), true
		volumes := s.State.VolumesIn(func(id ids.Group, g *catalog.Group) bool {
			if id.Policy() != policy {
				return false
			}
			up := working.worth(g)
			fewest, readable = min(fewest, up), readable && working.stall(scheme, g) != fullStall
			return up < scheme.Width()
		})
		if len(volumes) > 0 {
			problems = append(problems, fmt.Sprintf("%s are missing from %s: some parts have %d of %s in sync and up\n%s",
				scheme.Parts(), catalog.NameVolumes(volumes), fewest, fullSet(scheme), s.outlook(scheme, readable, working)))
		}
	}
	return problems
}

func fullSet(scheme catalog.Scheme) string {
	if scheme.Coded() {
		return fmt.Sprintf("%d shards", scheme.Width())
	}
	return scheme.String()
}

// outlook says how the missing copies or shards of a scheme will come back.
func (s Survey) outlook(scheme catalog.Scheme, readable bool, working diskSet) string {
	zones, awaited := map[string]bool{}, false
	for _, d := range s.State.Placeable(true) {
		if working[d.ID] {
			zones[d.Zone] = true
		} else if !s.State.Disks[d.ID].Abandoned {
			awaited = true
		}
	}
	switch {
	case !readable && scheme.Coded():
		return fmt.Sprintf("Bring back what is down: with fewer than %d shards, those parts can be neither read nor rebuilt.", scheme.K)
	case !readable:
		return "Bring back what is down: without a good copy, those parts can be neither read nor rebuilt."
	case len(zones) < scheme.Width():
		return fmt.Sprintf("Bring back what is down, or add nodes or disks: %s need %d zones, and the working disks are in %d.",
			fullSet(scheme), scheme.Width(), len(zones))
	case awaited:
		return fmt.Sprintf("Bring back what is down. Except in maintenance, its %s are rebuilt elsewhere after %s (rebuild-after).",
			scheme.Parts(), units.Duration(s.State.Settings.RebuildAfter))
	default:
		return "They are being rebuilt. The progress is under \"moving\" in: kelpie status"
	}
}
