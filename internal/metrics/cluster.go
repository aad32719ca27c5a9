package metrics

import (
	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
)

// Every node has these.
var (
	member   = gauge("member", "Whether this node is in a cluster.")
	quorum   = gauge("quorum", "Whether this node reaches a leader of the catalog.")
	leader   = gauge("leader", "Whether this node leads the catalog.")
	healthIs = gauge("health", "1 for the health that kelpie status shows on this node, and 0 for the others.", "state")
)

// These describe the whole cluster, so every node with a quorum has the same.
var (
	volumes   = gauge("cluster_volumes", "How many volumes there are.")
	size      = gauge("cluster_size_bytes", "The room on the disks that are in service.")
	used      = gauge("cluster_used_bytes", "The room that is used on them, by every copy and shard.")
	lost      = gauge("cluster_lost_bytes", "Bytes that were found bad on every copy.")
	unvouched = gauge("cluster_unvouched", "Whether some volume has ranges that may be stale, after cluster recover.")

	nodeUp          = gauge("cluster_node_up", "Whether a node is in service.", "node")
	nodeMaintenance = gauge("cluster_node_maintenance", "Whether a node is in maintenance.", "node")

	groups   = gauge("cluster_groups", "Groups that volumes reach.", "policy")
	degraded = gauge("cluster_degraded_groups", "Those that lack a copy or a shard.", "policy")
	stalled  = gauge("cluster_stalled_groups", "Those that lack so many that writes wait.", "policy")
	spare    = gauge("cluster_spare_zones", "How many more zones the weakest group can lose and still be read.", "policy")

	movingGroups  = gauge("cluster_moving_groups", "Groups that are not yet in sync where they belong.")
	movingBytes   = gauge("cluster_moving_bytes", "An estimate of what is left to fetch for them, or 0.")
	movingSeconds = gauge("cluster_moving_seconds", "An estimate of how long that will take, or 0.")
)

func (out scrape) health(o health.Overview) {
	out.flag(member, o.Member)
	out.flag(quorum, o.Quorum)
	out.flag(leader, o.Quorum && o.Leader == o.Node)
	for _, state := range []api.Health{api.OK, api.Degraded, api.Unavailable} {
		out.flag(healthIs, o.Health == state, string(state))
	}
}

func (out scrape) cluster(o health.Overview) {
	out.put(volumes, float64(o.Volumes))
	out.put(size, float64(o.SizeBytes))
	out.put(used, float64(o.UsedBytes))
	out.put(lost, float64(o.LostBytes))
	out.flag(unvouched, o.Unvouched)
	for _, n := range o.Nodes {
		out.flag(nodeUp, n.State != api.Down, n.Name)
		out.flag(nodeMaintenance, n.Mode == api.Maintenance, n.Name)
	}
	for _, m := range o.Margins {
		out.put(groups, float64(m.Groups), m.Policy)
		out.put(degraded, float64(m.Degraded), m.Policy)
		out.put(stalled, float64(m.Stalled), m.Policy)
		out.put(spare, float64(m.Spare), m.Policy)
	}
	out.put(movingGroups, float64(o.Moving.Groups))
	out.put(movingBytes, float64(o.Moving.BytesLeft))
	out.put(movingSeconds, float64(o.Moving.SecondsLeft))
}
