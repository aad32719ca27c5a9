// Package health judges a cluster from its catalog and from what its nodes say
// of themselves. It does no I/O and reads no clock.
package health

import (
	"cmp"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// Survey is what one node could find out about its cluster just now.
type Survey struct {
	Self  ids.Node
	State *catalog.State
	// Quorum is set if a leader has confirmed that State is current.
	Quorum bool
	Leader ids.Node
	Voters []ids.Node
	// Reports has an entry for each node that answered.
	Reports map[ids.Node]Report
	// Hearsay has the troubles of nodes that answered only another node.
	Hearsay map[ids.Node][]Trouble
	// Misplaced and VotersDue are set while the leader has yet to give groups
	// new homes, or to change the voters.
	Misplaced, VotersDue bool
}

// Report is what a node says of itself.
type Report struct {
	// Epoch is that of its catalog. It is Starting until it has caught up with
	// a leader and announced its disks.
	Epoch    ids.Epoch
	Starting bool
	// Abstains is set while it cannot vote. One of its Troubles says why.
	Abstains bool `json:",omitempty"`
	// Disks are those that it has open.
	Disks map[ids.Disk]DiskReport
	// BytesLeft estimates what it has yet to fetch, at BytesPerSecond.
	BytesLeft, BytesPerSecond int64
	// Damage is what it found bad on every copy.
	Damage []Damage
	// BadLinks are its links that drop large packets.
	BadLinks []BadLink `json:",omitempty"`
	// Troubles are the problems that only this node can see.
	Troubles []Trouble `json:",omitempty"`
}

// Trouble is a problem that a node has found with itself or with its host.
type Trouble struct {
	// Problem is a line with the cause, which names the node, and a line with what to do.
	Problem string
	// Grave is set if guests may be waiting because of it.
	Grave bool `json:",omitempty"`
	// Warning is set on what may be meant, and so leaves health as it is.
	Warning bool `json:",omitempty"`
}

// DiskReport is what a node says of one of its disks.
type DiskReport struct {
	Size, Used int64
	Full       bool
	// Spare is what a rebuild may still take. Nodes of the first format leave it out.
	Spare *int64 `json:",omitempty"`
	// Empty is set if the disk holds no object.
	Empty bool
	// Fault says why the disk has failed, if it has.
	Fault string
}

// Damage is a run of lost blocks.
type Damage struct {
	Volume         ids.Volume
	Offset, Length int64
}

// losses sorts out the damage that the nodes report.
func (s Survey) losses() []api.VolumeRanges {
	var damage []Damage
	for _, r := range s.Reports {
		damage = append(damage, r.Damage...)
	}
	return Losses(s.State, damage)
}

// nodeUp reports whether a node is in service. The catalog takes a moment to
// hear of a death, so silence counts at once; and a catalog that may be stale
// does not count at all.
func (s Survey) nodeUp(id ids.Node) bool {
	_, answered := s.Reports[id]
	return answered && (!s.Quorum || !s.State.Nodes[id].Down)
}

// fault says why a disk is out of service, or is empty if it is in service.
func (s Survey) fault(id ids.Disk) string {
	d, known := s.State.Disks[id]
	if !known || !s.nodeUp(d.Node) {
		return "its node is down"
	}
	report, open := s.Reports[d.Node].Disks[id]
	switch {
	case !open:
		return cmp.Or(d.Fault, "its node has not opened it")
	case report.Fault == "" && s.Quorum:
		return d.Fault
	default:
		return report.Fault
	}
}

// Nodes describes the nodes, by name.
func (s Survey) Nodes() []api.Node {
	nodes := map[ids.Node]api.Node{}
	for id, n := range s.State.Nodes {
		nodes[id] = api.Node{
			Name: n.Name, State: state(n.Mode, s.nodeUp(id)), Mode: state(n.Mode, true),
			ID: uint32(id), Zone: n.Zone, Address: n.Address,
			Voter: slices.Contains(s.Voters, id), Leader: s.Quorum && id == s.Leader,
		}
	}
	for id, d := range s.State.Disks {
		n := nodes[d.Node]
		n.Disks++
		if s.fault(id) == "" {
			report := s.Reports[d.Node].Disks[id]
			n.SizeBytes += report.Size
			n.UsedBytes += report.Used
		}
		nodes[d.Node] = n
	}
	return slices.SortedFunc(maps.Values(nodes), func(a, b api.Node) int { return cmp.Compare(a.Name, b.Name) })
}

// Disks describes the disks, by node and path.
func (s Survey) Disks() []api.Disk {
	groups := map[ids.Disk]int{}
	for _, g := range s.State.Groups() {
		for _, id := range g.InSync {
			groups[id]++
		}
	}
	disks := []api.Disk{}
	for id, d := range s.State.Disks {
		node, report, fault := s.State.Nodes[d.Node], s.Reports[d.Node].Disks[id], s.fault(id)
		mode := cmp.Or(d.Mode, node.Mode)
		disks = append(disks, api.Disk{
			ID: id.String(), Node: node.Name, Path: d.Path, State: state(mode, fault == ""), Mode: state(mode, true),
			Fault: fault, Full: report.Full, Groups: groups[id],
			Space: api.Space{SizeBytes: cmp.Or(report.Size, d.Size), UsedBytes: report.Used},
		})
	}
	slices.SortFunc(disks, func(a, b api.Disk) int {
		return cmp.Or(cmp.Compare(a.Node, b.Node), cmp.Compare(a.Path, b.Path), cmp.Compare(a.ID, b.ID))
	})
	return disks
}

func state(mode catalog.Mode, up bool) api.State {
	switch {
	case !up:
		return api.Down
	case mode == catalog.Draining:
		return api.Draining
	case mode == catalog.Maintenance:
		return api.Maintenance
	default:
		return api.Up
	}
}
