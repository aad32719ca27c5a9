package api

// Health sums up a cluster in a word.
type Health string

// The degrees of health.
const (
	OK          Health = "ok"
	Degraded    Health = "degraded"    // Something needs mending, but every volume is served.
	Unavailable Health = "unavailable" // There is no quorum, or some writes must wait.
)

// Status is the cluster as one node sees it. Its lists are never null.
type Status struct {
	Health Health `json:"health"`
	// Node is the node that answered, and Member whether it is in a cluster.
	Node    string `json:"node"`
	Member  bool   `json:"member"`
	Cluster string `json:"cluster"`
	// Quorum is false if the rest comes from a catalog that may be stale.
	Quorum  bool   `json:"quorum"`
	Epoch   uint64 `json:"epoch"`
	Leader  string `json:"leader"`
	Nodes   []Node `json:"nodes"`
	Volumes int    `json:"volumes"`
	// Space counts the disks that are up, and every copy on them.
	Space
	Moving Moving `json:"moving"`
	// Problems say why health is not ok: each has a line with the cause, and a
	// line with what to do.
	Problems []string `json:"problems"`
	// Warnings name what looks like a mistake in the set-up, in the same form. They
	// leave health as it is.
	Warnings []string `json:"warnings"`
	// Pending is the work that the cluster has yet to finish by itself.
	Pending []string `json:"pending"`
}

// AtRest reports whether the cluster is healthy and has nothing left to do.
func (s Status) AtRest() bool { return s.Health == OK && len(s.Pending) == 0 }

// Space is the room on some disks.
type Space struct {
	SizeBytes int64 `json:"size_bytes"`
	UsedBytes int64 `json:"used_bytes"`
}

// Moving is the data that is on its way to where it belongs.
type Moving struct {
	// Groups, of TotalGroups, are not yet in sync on their home disks alone.
	Groups      int `json:"groups"`
	TotalGroups int `json:"total_groups"`
	// BytesLeft and SecondsLeft are estimates, and 0 while there is none.
	BytesLeft      int64 `json:"bytes_left"`
	BytesPerSecond int64 `json:"bytes_per_second"`
	SecondsLeft    int64 `json:"seconds_left"`
}

// ScrubResult is what a scrub of the whole cluster found.
type ScrubResult struct {
	CheckedBytes int64 `json:"checked_bytes"`
	Repaired     int   `json:"repaired"`
	// Lost counts the blocks that are bad on every copy, and Losses places them.
	Lost   int64          `json:"lost"`
	Losses []VolumeRanges `json:"losses"`
	// Errors names each node or disk that was not scrubbed, and why.
	Errors []string `json:"errors"`
}
