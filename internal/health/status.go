package health

import (
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// Outsider returns the status of a node that is in no cluster.
func Outsider(name string) api.Status {
	return api.Status{
		Health: api.Unavailable, Node: name, Nodes: []api.Node{}, Pending: []string{}, Warnings: []string{},
		Problems: []string{NotMember(name).Error()},
	}
}

// NotMember returns the refusal of a node that is in no cluster.
func NotMember(name string) error {
	return api.Errorf(api.NotMember, "node %s is not a member of a cluster yet\n"+
		"Start a cluster with: kelpie cluster init, or join one with: kelpie cluster join TOKEN", name)
}

// Status judges the cluster.
func (s Survey) Status() api.Status {
	status := api.Status{
		Health: api.OK, Node: s.State.Nodes[s.Self].Name, Member: true, Cluster: s.State.Cluster.String(),
		Quorum: s.Quorum, Epoch: uint64(s.State.Epoch), Nodes: append([]api.Node{}, s.Nodes()...), Moving: s.moving(),
	}
	for _, n := range status.Nodes {
		status.SizeBytes += n.SizeBytes
		status.UsedBytes += n.UsedBytes
		if n.Leader {
			status.Leader = n.Name
		}
	}
	for range s.State.Volumes() {
		status.Volumes++
	}
	grave := slices.Concat(s.troubles(true), s.noQuorum(), s.blocked())
	lesser := slices.Concat(s.badLinks(), s.downNodes(), s.badDisks(), s.troubles(false), s.missing(), s.lostBlocks(), s.unvouched())
	if len(grave) > 0 {
		status.Health = api.Unavailable
	} else if len(lesser) > 0 {
		status.Health = api.Degraded
	}
	status.Problems = append(append([]string{}, grave...), lesser...)
	status.Warnings = s.warnings()
	status.Pending = s.pending(status.Moving)
	return status
}

func (s Survey) moving() (m api.Moving) {
	for _, g := range s.State.Groups() {
		m.TotalGroups++
		if !atHome(g) {
			m.Groups++
		}
	}
	if m.Groups == 0 {
		return m
	}
	for _, r := range s.Reports {
		m.BytesLeft += r.BytesLeft
		m.BytesPerSecond += r.BytesPerSecond
		// Nodes fetch side by side, so the slowest decides.
		if r.BytesPerSecond > 0 {
			m.SecondsLeft = max(m.SecondsLeft, (r.BytesLeft+r.BytesPerSecond-1)/r.BytesPerSecond)
		}
	}
	return m
}

func atHome(g *catalog.Group) bool {
	away := func(d ids.Disk) bool { return !slices.Contains(g.Home, d) }
	return len(g.InSync) == len(g.Home) && !slices.ContainsFunc(g.InSync, away)
}

func (s Survey) pending(m api.Moving) []string {
	pending := []string{}
	if !s.Quorum {
		return pending // What a stale catalog leaves to do means nothing.
	}
	if nodes := s.starting(); len(nodes) > 0 {
		pending = append(pending, "these nodes have yet to catch up with the catalog and announce their disks: "+units.List(nodes))
	}
	if s.Misplaced {
		pending = append(pending, "groups have yet to be placed on the present disks")
	}
	if s.VotersDue {
		pending = append(pending, "the catalog's voters have yet to change")
	}
	if m.Groups > 0 {
		pending = append(pending, fmt.Sprintf("%d of %d groups have yet to be in sync where they belong", m.Groups, m.TotalGroups))
	}
	var unsettled []*catalog.Volume
	for v := range s.State.Unsettled() {
		if v.Writer == nil {
			unsettled = append(unsettled, v)
		}
	}
	if len(unsettled) > 0 {
		pending = append(pending, "the last writes have yet to be settled in "+catalog.NameVolumes(unsettled))
	}
	return pending
}

// starting names the nodes whose disks the catalog may not have heard of. A disk
// that it lacks was removed, unless it was announced since State.
func (s Survey) starting() (nodes []string) {
	for id, r := range s.Reports {
		lacking := false
		for disk := range r.Disks {
			_, known := s.State.Disks[disk]
			lacking = lacking || !known
		}
		if r.Starting || (lacking && r.Epoch > s.State.Epoch) {
			nodes = append(nodes, s.State.Nodes[id].Name)
		}
	}
	slices.Sort(nodes)
	return nodes
}

// Drain says how far some disks are from holding nothing.
func (s Survey) Drain(disks []ids.Disk) api.Drain {
	status := s.Status()
	drain := api.Drain{Moving: status.Moving, Health: status.Health}
	for _, g := range s.State.Groups() {
		if slices.ContainsFunc(disks, g.Keeps) {
			drain.Groups++
		}
	}
	drain.Done = s.Quorum && drain.Groups == 0
	for _, id := range disks {
		// A disk that is down cannot drop its old copies, and nothing needs them.
		if report := s.Reports[s.State.Disks[id].Node].Disks[id]; s.fault(id) == "" {
			drain.UsedBytes += report.Used
			drain.Done = drain.Done && report.Empty
		}
	}
	return drain
}
