package api

// Limits bound what a volume's clients may ask of each node in a second, in reads
// and writes together. 0 is no limit.
type Limits struct {
	IOPS           int64 `json:"iops"`
	BandwidthBytes int64 `json:"bandwidth_bytes"`
}

// LimitsChange sets the named volume's Limits. One that is nil stays as it is.
type LimitsChange struct {
	Name           string `json:"name"`
	IOPS           *int64 `json:"iops,omitempty"`
	BandwidthBytes *int64 `json:"bandwidth_bytes,omitempty"`
}
