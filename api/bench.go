package api

// BenchRequest describes a scratch volume, and how long to work on it.
type BenchRequest struct {
	// SizeBytes is rounded down to whole MiB.
	SizeBytes int64 `json:"size_bytes"`
	// Seconds is the length of each workload but the fill, up to a minute.
	Seconds float64 `json:"seconds"`
	Scheme
}

// BenchResult has the speed of a scratch volume, and of what lies under it. Its
// lists are sorted by name, and never null.
type BenchResult struct {
	// Node is the one that the volume was used through.
	Node      string `json:"node"`
	Policy    string `json:"policy"`
	SizeBytes int64  `json:"size_bytes"`
	Volume    Speed  `json:"volume"`
	// Disks are named NODE:PATH. They work all at once, without the page cache.
	Disks []NamedSpeed `json:"disks"`
	// Links are named by the nodes that they lead to. They work one at a time.
	Links []NamedSpeed `json:"links"`
}

// Speed is how fast something reads, and writes durably.
type Speed struct {
	// These are of requests of 1 MiB in order, with 8 in flight.
	FillBytesPerSecond    int64 `json:"fill_bytes_per_second"`
	SeqReadBytesPerSecond int64 `json:"seqread_bytes_per_second"`
	// These are of requests of 4 KiB at random, with 1 or 16 in flight.
	Read1IOPS   int64 `json:"read1_iops"`
	Read16IOPS  int64 `json:"read16_iops"`
	Commit1IOPS int64 `json:"commit1_iops"`
	Write16IOPS int64 `json:"write16_iops"`
}

// NamedSpeed is that of a disk or a link.
type NamedSpeed struct {
	Name string `json:"name"`
	Speed
}
