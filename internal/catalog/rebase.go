package catalog

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// Inventory is what a disk has seen of the catalog, and what it holds.
type Inventory struct {
	Disk ids.Disk
	// Seen is the latest catalog that it has served under, and Saved that of its backup.
	Seen, Saved Moment
	// Serving is set once it has accepted the cluster's catalog.
	Serving  bool `json:",omitempty"`
	Holdings []Holding
	Groups   []ids.Group
}

// Holding sums up a disk's objects of one volume.
type Holding struct {
	Volume ids.Volume
	// The rest is the highest that any of them has. All but Generation is zero if they are empty.
	Generation ids.Generation
	Policy     ids.Policy `json:",omitempty"`
	Top        ids.Layer  `json:",omitempty"`
	Objects    ids.Index  `json:",omitempty"`
}

// Knows reports whether this catalog can account for a holding. One that cannot would hand out
// its ids again, and the disk would take new writes for repeats of old ones.
func (s *State) Knows(h Holding) bool {
	v := s.Volume(h.Volume)
	if v == nil {
		return h.Volume <= s.LastVolume
	}
	return h.Generation <= v.Generation && h.Top <= v.Top()
}

// Covers reports whether this catalog is at least as new as all that a disk has seen and holds.
func (s *State) Covers(disk Inventory) bool {
	return s.Includes(disk.Seen) && !slices.ContainsFunc(disk.Holdings, func(h Holding) bool { return !s.Knows(h) })
}

// Rebase brings a catalog that has gone back in time up to what the disks hold. It starts from
// the newest backup on any of them, and makes room for what they have taken since.
type Rebase struct {
	Unleased
	// Backup is empty if none is newer than the catalog.
	Backup Backup `json:",omitempty"`
	// GivenUp are nodes in the backup that the operator has just given up.
	GivenUp []ids.Node `json:",omitempty"`
	// Seen has the latest moment of each disk that answered.
	Seen map[ids.Disk]Moment
	// Unknown are the holdings that neither the catalog nor the backup knows, one for each volume.
	Unknown []Holding `json:",omitempty"`
	// Homes places the groups of the policies that only those have.
	Homes map[ids.Policy][][]ids.Disk `json:",omitempty"`
	// Strayed are the groups that have objects on a disk with no known reason to hold them.
	Strayed []ids.Group `json:",omitempty"`
	Now     time.Time
}

func (Rebase) since() Format { return SecondFormat }

func (c Rebase) apply(s *State) error {
	if len(c.Backup) > 0 {
		newer, err := c.Backup.State()
		if err != nil {
			return err
		}
		s.takeOver(newer, c.GivenUp)
	}
	for _, disk := range slices.Sorted(maps.Keys(c.Seen)) {
		seen := c.Seen[disk]
		s.Epoch = max(s.Epoch, seen.Epoch+1)
		if !s.Includes(seen) {
			s.History = s.History.with(seen)
		}
		s.editDisk(disk, func(d *Disk) { d.Fault, d.Abandoned = "", false })
	}
	for _, h := range c.Unknown {
		if err := s.makeRoomFor(h, c.Homes[h.Policy], c.Now.UTC()); err != nil {
			return err
		}
	}
	s.editNamed(slices.Values(c.Strayed), func(_ ids.Group, g Group) Group {
		// Nothing says which shards belong together, or whether a copy missed a trim.
		g.Unvouched = s.LastVolume
		if !g.Coded && len(g.InSync) > 0 {
			g.InSync, g.Joining, g.Salvaging, g.Short = g.InSync[:1], nil, true, false
		}
		return g
	})
	for _, v := range slices.Collect(s.Unsettled()) {
		s.putVolume(v.fenced())
	}
	return s.restartLostGroups()
}

// takeOver replaces the volumes and groups by those of a newer state. Nodes and disks that only
// that has are added as down. Keys and tokens stay as they are.
func (s *State) takeOver(newer *State, givenUp []ids.Node) {
	s.Epoch = max(s.Epoch, newer.Epoch+1)
	s.History = s.History.with(plus(newer.History.Past, newer.Moment())...)
	s.History.Forgotten = max(s.History.Forgotten, newer.History.Forgotten)
	s.Settings, s.Grants, s.Policies, s.Progress = newer.Settings, newer.Grants, newer.Policies, newer.Progress
	s.volumes, s.names, s.busy = newer.volumes, newer.names, newer.busy
	s.LastVolume, s.LastLayer, s.LastNode = newer.LastVolume, newer.LastLayer, max(s.LastNode, newer.LastNode)
	for _, id := range slices.Sorted(maps.Keys(newer.Nodes)) {
		n := newer.Nodes[id]
		_, known := s.Nodes[id]
		_, nameErr := s.NodeNamed(n.Name)
		if !known && nameErr != nil && !slices.Contains(givenUp, id) {
			n.Down = true
			s.Nodes = with(s.Nodes, id, n)
		}
	}
	var gone []ids.Disk
	for _, id := range slices.Sorted(maps.Keys(newer.Disks)) {
		d := newer.Disks[id]
		_, known := s.Disks[id]
		_, hasNode := s.Nodes[d.Node]
		if !hasNode {
			gone = append(gone, id)
		} else if !known {
			d.Fault = "it has not been heard of since the catalog was recovered"
			s.Disks = with(s.Disks, id, d)
		}
	}
	s.editGroups(func(_ ids.Group, g Group) Group {
		g.Joining, g.Epoch = nil, s.Epoch
		return g
	})
	s.dropDisks(gone)
}

// makeRoomFor raises a volume to what the disks hold of it. One that the catalog has never
// heard of is given a name.
func (s *State) makeRoomFor(h Holding, homes [][]ids.Disk, now time.Time) error {
	s.LastLayer = max(s.LastLayer, h.Top)
	var v Volume
	if known := s.Volume(h.Volume); known != nil {
		v = *known
	} else if h.Top == 0 {
		s.LastVolume = max(s.LastVolume, h.Volume)
		return nil
	} else {
		lastVolume := max(s.LastVolume, h.Volume)
		create := CreateVolume{Name: RecoveredName(h.Volume), Size: h.Objects.Offset(), Created: now, Scheme: SchemeOf(h.Policy), Homes: homes}
		var err error
		if v, err = s.newVolume(create); err != nil {
			return err
		}
		v.ID, v.Chain, s.LastVolume = h.Volume, Chain{{First: 1, Last: h.Top}}, lastVolume
	}
	if h.Top > v.Top() {
		v.Chain = slices.Clone(v.Chain)
		v.Chain[len(v.Chain)-1].Last = h.Top
	}
	if h.Objects > v.Objects() {
		v.Size = h.Objects.Offset()
	}
	v.Layered, v.Generation = true, max(v.Generation, h.Generation)
	s.putVolume(v.fenced())
	return nil
}

// RecoveredName is the name that Rebase gives to a volume of which only the data is left.
func RecoveredName(id ids.Volume) string { return fmt.Sprintf("recovered-%d", uint64(id)) }
