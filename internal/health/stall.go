package health

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// Stall is what a gateway knows of a volume whose requests have waited too long.
type Stall struct {
	Volume ids.Volume
	Waited time.Duration
	// Disks are those that the requests wait for.
	Disks []AwaitedDisk
	// Claiming is set while a write waits to become the writer, Paused while writes
	// are held for a snapshot, and Settling until the last writer's are settled.
	Claiming, Paused, Settling bool
}

// AwaitedDisk is a disk that keeps a gateway waiting.
type AwaitedDisk struct {
	ID ids.Disk
	// Full and Ahead say why it refuses requests: for lack of space, or because its
	// node has a newer catalog than the gateway.
	Full, Ahead bool
	// Unreachable is set if the gateway has no working connection to its node.
	Unreachable bool
}

// Gateway is a node as it sees itself. It takes no other node to explain its stalls.
type Gateway struct {
	Self      ids.Node
	State     *catalog.State
	HasLeader bool
}

// cause is one reason for a wait, and what to do about it.
type cause struct{ reason, advice string }

// Troubles names the stalled volumes and the causes. Volumes that wait for the same
// causes share a problem.
func (g Gateway) Troubles(stalls []Stall) (troubles []Trouble) {
	volumes, waited := map[cause][]*catalog.Volume{}, map[cause]time.Duration{}
	var order []cause
	for _, stall := range stalls {
		v := g.State.Volume(stall.Volume)
		if v == nil {
			continue // It was deleted, so its requests are about to fail.
		}
		c := g.explain(v, stall)
		if volumes[c] == nil {
			order = append(order, c)
		}
		volumes[c], waited[c] = append(volumes[c], v), max(waited[c], stall.Waited)
	}
	for _, c := range order {
		problem := fmt.Sprintf("requests to %s have waited %s on node %s: %s\n%s", catalog.NameVolumes(volumes[c]),
			units.Duration(waited[c].Truncate(time.Second)), g.name(), c.reason, c.advice)
		troubles = append(troubles, Trouble{Problem: problem, Grave: true})
	}
	return troubles
}

func (g Gateway) name() string { return g.State.Nodes[g.Self].Name }

// explain joins all the causes that apply, and gives the advice for the first.
func (g Gateway) explain(v *catalog.Volume, stall Stall) cause {
	causes := slices.Concat(g.catalogCauses(stall), g.diskCauses(v, stall.Disks))
	if g.lacksShards(v) {
		causes = append(causes, cause{"some of its groups have too few shards to take writes", "Add nodes, and writes go on."})
	}
	groups := g.State.Policies[v.Policy].Groups
	if slices.ContainsFunc(groups, func(group *catalog.Group) bool { return group.Salvaging }) {
		causes = append(causes, cause{"a recovery is gathering the newest copies of some of its groups",
			"They go on when that is done. It needs every disk: see that all are up with: kelpie disk list"})
	}
	if slices.ContainsFunc(groups, func(group *catalog.Group) bool { return group.Short && len(group.Joining) == 0 }) {
		causes = append(causes, cause{"some of its groups have too few disks to take writes, and no stand-in",
			"Bring back what is down, or add disks, and they go on by themselves."})
	}
	if stall.Settling {
		causes = append(causes, cause{"the last writer's writes are not settled yet",
			"Settling needs every disk that is in sync. Check that all are up with: kelpie disk list"})
	}
	if len(causes) == 0 {
		return cause{"every disk answers, but the requests are slow to finish",
			"Look for a lack of processors or bandwidth on the nodes, and measure them with: kelpie bench"}
	}
	var reasons []string
	for _, c := range causes {
		reasons = append(reasons, c.reason)
	}
	return cause{strings.Join(reasons, "; "), causes[0].advice}
}

// catalogCauses returns the waits that only a leader can end.
func (g Gateway) catalogCauses(stall Stall) (causes []cause) {
	advice := "Check the network between this node and the leader, and the file systems of the voters' --dir."
	if !g.HasLeader {
		advice = "Start the voters that are down, or mend the network between them and this node."
		causes = append(causes, cause{"it is in touch with no quorum, so it gets no lease and no disk can be ejected", advice})
	}
	if stall.Claiming {
		causes = append(causes, cause{"the catalog has yet to make the client the writer", advice})
	}
	if stall.Paused {
		causes = append(causes, cause{"writes are paused until the catalog ends a snapshot", advice})
	}
	return causes
}

// diskCauses returns a cause for each way in which disks are awaited.
func (g Gateway) diskCauses(v *catalog.Volume, disks []AwaitedDisk) (causes []cause) {
	names := map[cause][]string{}
	for _, d := range disks {
		c := g.diskCause(v, d)
		names[c] = append(names[c], g.State.DescribeDisk(d.ID))
	}
	for _, c := range slices.SortedFunc(maps.Keys(names), func(a, b cause) int { return strings.Compare(a.reason, b.reason) }) {
		slices.Sort(names[c])
		causes = append(causes, cause{fmt.Sprintf("they wait for %s (%s)", units.List(names[c]), c.reason), c.advice})
	}
	return causes
}

func (g Gateway) diskCause(v *catalog.Volume, d AwaitedDisk) cause {
	switch {
	case !g.State.Up(d.ID):
		return cause{"down, and too few " + g.State.PartsOf([]*catalog.Volume{v}) + " are left to go on",
			"Bring back what is down, and they go on by themselves."}
	case d.Unreachable:
		return cause{"not reachable from " + g.name(), "Start the nodes of those disks, or mend the links to them."}
	case d.Full:
		return cause{"no space left", "Free space on the file systems of those disks, or delete or trim volumes."}
	case d.Ahead:
		return cause{"refused, because " + g.name() + " is behind on the catalog",
			"Check this node's link to the leader, its load, and the file system of its --dir."}
	}
	return cause{"slow to answer", "Check those devices, and the load and the links of their nodes."}
}

// lacksShards reports whether a recovery has left a coded volume unable to take writes.
func (g Gateway) lacksShards(v *catalog.Volume) bool {
	p := g.State.Policies[v.Policy]
	return p.Coded() && slices.ContainsFunc(p.Groups, func(group *catalog.Group) bool { return group.Worth(catalog.AnyDisk) < p.K })
}

// strandedWriters returns a remark that names the volumes which were being written
// through a node. Nobody can ask a silent node whether its guests wait.
func (s Survey) strandedWriters(node ids.Node) string {
	var volumes []*catalog.Volume
	for v := range s.State.Volumes() {
		holds := v.Writer != nil && v.Writer.Node == node
		lapsed := v.Writer == nil && v.Lapsed != "" && v.LastWriter.Node == node
		if holds || lapsed {
			volumes = append(volumes, v)
		}
	}
	if len(volumes) == 0 {
		return ""
	}
	return fmt.Sprintf(", and any guest on it waits (it was writing %s)", catalog.NameVolumes(volumes))
}
