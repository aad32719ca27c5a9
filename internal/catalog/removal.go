package catalog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/internal/ids"
)

// SetMode changes the mode of a disk or, if Disk is 0, of a node.
type SetMode struct {
	Node ids.Node `json:",omitempty"`
	Disk ids.Disk `json:",omitempty"`
	Mode Mode
}

func (c SetMode) apply(s *State) error {
	what, disks, err := s.subject(c.Node, c.Disk)
	if err != nil {
		return err
	}
	if !slices.Contains([]Mode{Active, Draining, Maintenance}, c.Mode) {
		return refuse(Invalid, "%q is not a mode", c.Mode)
	}
	if d, ok := s.Disks[c.Disk]; ok {
		d.Mode = c.Mode
		s.Disks = with(s.Disks, d.ID, d)
	} else {
		n := s.Nodes[c.Node]
		n.Mode = c.Mode
		s.Nodes = with(s.Nodes, n.ID, n)
	}
	if c.Mode != Draining {
		return nil
	}
	return s.checkDrain(what, disks)
}

// subject describes a disk or, if disk is 0, a node, and lists its disks.
func (s *State) subject(node ids.Node, disk ids.Disk) (string, []ids.Disk, error) {
	if disk == 0 {
		n, err := s.node(node)
		return fmt.Sprintf("node %q", n.Name), s.DisksOf(node), err
	}
	if _, ok := s.Disks[disk]; !ok {
		return "", nil, refuse(NotFound, "disk %v is not in the cluster", disk)
	}
	return s.DescribeDisk(disk), []ids.Disk{disk}, nil
}

// DescribeDisk names a disk for the operator.
func (s *State) DescribeDisk(id ids.Disk) string {
	d, ok := s.Disks[id]
	if !ok {
		return fmt.Sprintf("removed disk %v", id)
	}
	return fmt.Sprintf("disk %s:%s", s.Nodes[d.Node].Name, d.Path)
}

// checkDrain refuses a drain that could not finish.
func (s *State) checkDrain(what string, disks []ids.Disk) error {
	zones := s.Zones()
	cramped := s.VolumesIn(func(id ids.Group, _ *Group) bool { return s.Policies[id.Policy()].Width() > zones })
	if len(cramped) > 0 {
		return refuse(Conflict, "cannot drain %s: the zones that would remain (%d) are too few for %s\nAdd a node first.",
			what, zones, NameVolumes(cramped))
	}
	stranded := s.volumesNeeding(func(id ids.Group, g *Group) bool {
		return g.holdsAny(disks) && g.Worth(s.Up) < s.Policies[id.Policy()].Needed()
	})
	if slices.ContainsFunc(stranded, func(v *Volume) bool { return s.Policies[v.Policy].Coded() }) {
		return refuse(Conflict, "cannot drain %s: too few %s are up to read parts of %s\nBring back what is down first.",
			what, s.PartsOf(stranded), NameVolumes(stranded))
	}
	if len(stranded) > 0 {
		return refuse(Conflict, "cannot drain %s: it is down and has the last good copy of parts of %s\nBring it back first.",
			what, NameVolumes(stranded))
	}
	return nil
}

// RemoveNode takes a node and its disks out of the cluster for good.
type RemoveNode struct {
	Unleased
	Node ids.Node
}

func (c RemoveNode) apply(s *State) error {
	if err := s.CheckRemoval(c.Node, 0); err != nil {
		return err
	}
	s.dropNode(c.Node)
	return nil
}

// RemoveDisk takes a disk out of the cluster for good.
type RemoveDisk struct {
	Unleased
	Disk ids.Disk
}

func (c RemoveDisk) apply(s *State) error {
	if err := s.CheckRemoval(0, c.Disk); err != nil {
		return err
	}
	s.dropDisks([]ids.Disk{c.Disk})
	return nil
}

// CheckRemoval refuses to remove a disk or, if disk is 0, a node, when some
// group would be left with too few good copies or shards to take writes.
func (s *State) CheckRemoval(node ids.Node, disk ids.Disk) error {
	what, disks, err := s.subject(node, disk)
	if err != nil {
		return err
	}
	if disk == 0 && len(s.Nodes) == 1 {
		return refuse(Conflict, "cannot remove %s: it is the only node", what)
	}
	atRisk := s.volumesNeeding(func(id ids.Group, g *Group) bool {
		left := func(d ids.Disk) bool { return s.Up(d) && !slices.Contains(disks, d) }
		policy := s.Policies[id.Policy()]
		unreadable := g.Salvaging || g.Worth(left) < policy.Needed()
		if unreadable && slices.ContainsFunc(disks, func(d ids.Disk) bool { return s.mayHold(g, d) }) {
			return true // What it holds may be all that a recovery could go on from.
		}
		minimum := policy.Minimum()
		return g.holdsAny(disks) && (g.Worth(left) < minimum || s.spread(g, left) < min(minimum, s.spread(g, AnyDisk)))
	})
	if len(atRisk) > 0 {
		return refuse(Conflict, "cannot remove %s: too few other good %s exist of parts of %s\n"+
			"Drain it first, or bring back what is down. If it is gone for good, see: kelpie cluster recover --help",
			what, s.PartsOf(atRisk), NameVolumes(atRisk))
	}
	return nil
}

// mayHold reports whether a disk that is not in sync may have some of a group's data.
func (s *State) mayHold(g *Group, disk ids.Disk) bool {
	return s.Format >= SecondFormat && (g.HasLeft(disk) || g.Keeps(disk))
}

func (s *State) dropNode(id ids.Node) {
	s.dropDisks(s.DisksOf(id))
	s.Nodes = without(s.Nodes, id)
	s.raiseFormat()
	for _, v := range slices.Collect(s.Unsettled()) {
		if v.Writer != nil && v.Writer.Node == id {
			s.putVolume(v.fenced())
		}
	}
}

func (s *State) dropDisks(disks []ids.Disk) {
	for _, d := range disks {
		s.Disks, s.Progress = without(s.Disks, d), without(s.Progress, d)
	}
	s.editGroups(func(_ ids.Group, g Group) Group {
		for _, d := range disks {
			g.InSync, g.Joining = minus(g.InSync, d), minus(g.Joining, d)
		}
		return g
	})
}

// Extent returns the size of the largest view: a snapshot outlasts a shrink.
func (v *Volume) Extent() (size int64) {
	for view := range v.Views() {
		size = max(size, view.Size)
	}
	return size
}

// VolumesIn returns the volumes that have an object, written or not, in a group
// that matches.
func (s *State) VolumesIn(match func(ids.Group, *Group) bool) []*Volume {
	matched, policies := map[ids.Group]bool{}, map[ids.Policy]bool{}
	for id, g := range s.Groups() {
		if match(id, g) {
			matched[id], policies[id.Policy()] = true, true
		}
	}
	var volumes []*Volume
	for v := range s.AllVolumes() {
		// The first GroupCount objects already visit every group.
		end := min(v.Extent(), int64(v.GroupCount())*ids.ObjectSize)
		for i := ids.Index(0); policies[v.Policy] && i.Offset() < end; i++ {
			if matched[v.Group(i)] {
				volumes = append(volumes, v)
				break
			}
		}
	}
	return volumes
}

// volumesNeeding is VolumesIn, but counts a group that no volume has reached yet as
// needed by all of its policy. Left without copies, it would stop the first to
// grow into it.
func (s *State) volumesNeeding(match func(ids.Group, *Group) bool) []*Volume {
	if volumes := s.VolumesIn(match); len(volumes) > 0 {
		return volumes
	}
	policies := map[ids.Policy]bool{}
	for id, g := range s.Groups() {
		if match(id, g) {
			policies[id.Policy()] = true
		}
	}
	return s.VolumesIn(func(id ids.Group, _ *Group) bool { return policies[id.Policy()] })
}

// NameVolumes lists volumes in a sentence, the first few by name.
func NameVolumes(volumes []*Volume) string {
	const most = 10
	var names []string
	for _, v := range volumes[:min(most, len(volumes))] {
		name := fmt.Sprintf("%q", v.Name)
		if v.Deleted {
			name += " (deleted, but its clones need it)"
		} else if !v.named() {
			name += " (being imported)"
		}
		names = append(names, name)
	}
	switch list := strings.Join(names, ", "); {
	case len(volumes) == 1:
		return "volume " + list
	case len(volumes) > most:
		return fmt.Sprintf("volumes %s and %d more", list, len(volumes)-most)
	default:
		return "volumes " + list
	}
}
