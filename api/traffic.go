package api

// GetTraffic asks every node what it has served since it started.
var GetTraffic = get[Traffic]("traffic")

// Traffic has the counters of the nodes that answered.
type Traffic struct {
	Nodes []NodeTraffic `json:"nodes"`
}

// NodeTraffic is what one node has served since it started.
type NodeTraffic struct {
	Name string `json:"name"`
	// FetchedBytes is what its gateway has fetched of the parents of clones.
	FetchedBytes int64 `json:"fetched_bytes"`
	// Volumes are those open through its gateway.
	Volumes []IO `json:"volumes"`
	Disks   []IO `json:"disks"`
}

// IO counts the requests of a volume or a disk.
type IO struct {
	Name  string   `json:"name"`
	Read  Requests `json:"read"`
	Write Requests `json:"write"`
}

// Requests counts reads or writes.
type Requests struct {
	Count   int64   `json:"count"`
	Bytes   int64   `json:"bytes"`
	Errors  int64   `json:"errors"`
	Seconds float64 `json:"seconds"`
}
