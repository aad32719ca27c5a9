package api

// Traffic has the counters of the nodes that answered. Its lists are sorted by
// name, and never null.
type Traffic struct {
	Nodes []NodeTraffic `json:"nodes"`
	// Silent names the other nodes.
	Silent []string `json:"silent"`
}

// NodeTraffic is what one node has served since it started.
type NodeTraffic struct {
	Name string `json:"name"`
	// UptimeSeconds is when it read the counters, by its own monotonic clock.
	UptimeSeconds float64 `json:"uptime_seconds"`
	// FetchedBytes is what its gateway has fetched of the parents of clones.
	FetchedBytes int64 `json:"fetched_bytes"`
	// Volumes are those open through its gateway, or closed in the last minutes.
	// One that is opened again after that counts from 0.
	Volumes []IO `json:"volumes"`
	// Disks are named by their paths.
	Disks []IO `json:"disks"`
}

// IO counts the requests of a volume or a disk.
type IO struct {
	// ID stays the same when the name changes.
	ID    string   `json:"id"`
	Name  string   `json:"name"`
	Read  Requests `json:"read"`
	Write Requests `json:"write"`
}

// Requests counts reads or writes.
type Requests struct {
	// Count includes the Errors, which moved no Bytes.
	Count  int64 `json:"count"`
	Bytes  int64 `json:"bytes"`
	Errors int64 `json:"errors"`
	// Seconds is the sum of their latencies.
	Seconds float64 `json:"seconds"`
	// Latencies sorts them into classes: up to 64 µs, from there to 128 µs, and so
	// on, doubling. The last has no bound.
	Latencies [20]int64 `json:"latencies"`
}
