package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// Each function here returns the problems of one kind. A problem is a line
// with the cause, and a line with what to do.

func (s Survey) noQuorum() []string {
	if s.Quorum {
		return nil
	}
	var silent []string
	abstaining := 0
	for _, id := range s.Voters {
		switch {
		case !s.nodeUp(id):
			// A node that has had no leader since it started may know no names.
			silent = append(silent, cmp.Or(s.State.Nodes[id].Name, fmt.Sprint("node ", id)))
		case s.Reports[id].Abstains:
			abstaining++
		}
	}
	if abstaining > 0 && len(s.Voters)-len(silent) > len(s.Voters)/2 {
		return []string{fmt.Sprintf("there is no quorum: %d of the %d voters must agree, and %d of those that are up cannot vote\n"+
			"The other problems say which, and what to do.", len(s.Voters)/2+1, len(s.Voters), abstaining)}
	}
	if len(silent) == 0 {
		return []string{"there is no quorum: this node has not heard from a leader\n" +
			"If this lasts more than a few seconds, check the network between the nodes, and read their logs."}
	}
	return []string{fmt.Sprintf("there is no quorum: %d of the %d voters must agree, and no answer comes from %s\n"+
		"Start those nodes, or mend the network. If a majority is gone for good, see: kelpie cluster recover --help",
		len(s.Voters)/2+1, len(s.Voters), units.List(silent))}
}

func (s Survey) downNodes() (problems []string) {
	for _, n := range s.Nodes() {
		id := ids.Node(n.ID)
		_, answered := s.Reports[id]
		_, answeredAnother := s.Hearsay[id]
		switch {
		case n.State != api.Down:
		case answered:
			problems = append(problems, fmt.Sprintf("node %s is down: it answers this node, but the leader does not count it as back yet\n"+
				"If this lasts, check the network between it and the other nodes.", n.Name))
		case answeredAnother:
			problems = append(problems, fmt.Sprintf("node %s does not answer %s, although it answers other nodes\n"+
				"Check the link between the two.", n.Name, s.State.Nodes[s.Self].Name))
		case len(s.badPeers(true)[id]) > 0:
			problems = append(problems, fmt.Sprintf("node %s is down: its links drop large packets%s\n"+
				"It is running, and returns by itself once they are mended.", n.Name, s.strandedWriters(id)))
		case n.Mode == api.Maintenance:
			problems = append(problems, fmt.Sprintf("node %s is down for maintenance, so what it holds is not rebuilt\n"+
				"Start it again, and then run: kelpie node maintenance %[1]s off", n.Name))
		case !s.Quorum: // Nothing can be removed then.
			problems = append(problems, fmt.Sprintf("node %s is down: it does not answer at %s%s\nStart it again.",
				n.Name, n.Address, s.strandedWriters(id)))
		default:
			problems = append(problems, fmt.Sprintf("node %s is down: it does not answer at %s%s\n"+
				"Start it again, or if it is gone for good: kelpie node remove %[1]s --yes", n.Name, n.Address, s.strandedWriters(id)))
		}
	}
	return problems
}

// badDisks leaves out the disks of a node that is down: that is one problem.
func (s Survey) badDisks() (problems []string) {
	down := map[string]bool{}
	for _, n := range s.Nodes() {
		down[n.Name] = n.State == api.Down
	}
	for _, d := range s.Disks() {
		switch {
		case down[d.Node]:
		case d.State == api.Down:
			problems = append(problems, fmt.Sprintf("disk %s:%s is down: %s\n"+
				"%s, or if it is gone for good: kelpie disk remove %s --yes",
				d.Node, d.Path, d.Fault, s.cure(d), d.ID))
		case d.Full:
			problems = append(problems, fmt.Sprintf("disk %s:%s is full, so writes that need space on it fail\n"+
				"Delete or trim volumes, free space on its file system, or add disks.", d.Node, d.Path))
		}
	}
	return problems
}

// cure says what brings a disk back. One that is open and has not failed is only
// slow, full, or held down after flapping.
func (s Survey) cure(d api.Disk) string {
	for _, r := range s.Reports {
		for id, report := range r.Disks {
			if id.String() == d.ID && report.Fault == "" {
				return "It returns by itself once it keeps taking writes in time. Check its device and its free space"
			}
		}
	}
	return "Mount it, or mend it and restart its node"
}

func (s Survey) lostBlocks() (problems []string) {
	for _, lost := range s.losses() {
		why := "are bad on every copy"
		if lost.Coded {
			why = "too few good shards are left to decode"
		}
		problems = append(problems, fmt.Sprintf("%s has lost blocks, which %s: %v\n%s", lost.Subject(), why, lost, remedy(lost)))
	}
	return problems
}

func remedy(lost api.VolumeRanges) string {
	switch {
	case lost.Unnamed == api.Importing:
		return "Stop the import, and start it again."
	case len(lost.Clones) > 0:
		return "Reading them fails. Write them again in each clone, flatten it and delete the snapshots that have them, or restore from a backup."
	default:
		return "Reading them fails. Write them again and delete any snapshot that has them, or restore the volume from a backup."
	}
}

func (s Survey) unvouched() []string {
	var volumes []*catalog.Volume
	doubts := newDoubts(s.State)
	for v := range s.State.AllVolumes() {
		if doubts.bytes(v) > 0 {
			volumes = append(volumes, v)
		}
	}
	if len(volumes) == 0 {
		return nil
	}
	shown := volumes[0]
	if clones := NewLineage(s.State).descendants(shown); shown.Deleted && len(clones) > 0 {
		shown = clones[0]
	}
	return []string{fmt.Sprintf("parts of %s cannot be vouched for: too many of their in-sync %s were given up\n"+
		"See which with: kelpie volume info %s. Restore a backup, or copy what is good, to a new volume, and delete the old.",
		catalog.NameVolumes(volumes), s.State.PartsOf(volumes), shown.Name)}
}

// troubles returns what the nodes have found with themselves: the grave ones, or the rest.
func (s Survey) troubles(grave bool) (problems []string) {
	all := map[ids.Node][]Trouble{}
	maps.Copy(all, s.Hearsay)
	for node, r := range s.Reports {
		all[node] = r.Troubles
	}
	for _, node := range slices.Sorted(maps.Keys(all)) {
		for _, t := range all[node] {
			if t.Grave == grave && !t.Warning {
				problems = append(problems, t.Problem)
			}
		}
	}
	return problems
}
