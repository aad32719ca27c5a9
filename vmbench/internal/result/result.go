// Package result is what a run found, as result.json and vms.csv give it.
package result

import "time"

// Version is that of result.json. Fields may be added within a version.
const Version = 1

// The commands that make a Run.
const (
	Boot      = "boot"
	Replay    = "replay"
	IO        = "io"
	Interfere = "interfere"
)

// Run is one command's fleets, in the order that they ran.
type Run struct {
	Version int       `json:"version"`
	Command string    `json:"command"`
	ID      string    `json:"id"`
	Started time.Time `json:"started"`
	// Settings say what was measured, and on what. They are for people.
	Settings []Setting `json:"settings"`
	// Stopped says why the run ended early, if it did.
	Stopped string   `json:"stopped,omitempty"`
	Fleets  []*Fleet `json:"fleets"`
}

// Setting is one fact about a run.
type Setting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Fleet is some VMs that ran at once, on one back end.
type Fleet struct {
	Backend string `json:"backend"`
	VMs     int    `json:"vms"`
	Repeat  int    `json:"repeat"`
	Failed  int    `json:"failed"`

	// CloneSeconds is the time until the last clone was made.
	CloneSeconds    float64 `json:"clone_seconds"`
	BootSeconds     Spread  `json:"boot_seconds"`
	ShutdownSeconds Spread  `json:"shutdown_seconds"`

	// These count from the first start to the last stop.
	GuestReadBytes      int64     `json:"guest_read_bytes"`
	GuestWrittenBytes   int64     `json:"guest_written_bytes"`
	ClusterReadBytes    int64     `json:"cluster_read_bytes"`
	ClusterWrittenBytes int64     `json:"cluster_written_bytes"`
	Gateways            []Gateway `json:"gateways,omitempty"`
	// Cluster has the bytes of Kelpie's disks, by the name of each phase.
	Cluster map[string]Bytes `json:"cluster_phases"`

	Rate         *Rate         `json:"rate,omitempty"`
	Interference *Interference `json:"interference,omitempty"`

	Machines  []*VM    `json:"machines"`
	Resources []Series `json:"resources"`
}

// Gateway is what one node fetched of the image for its clones.
type Gateway struct {
	Node         string `json:"node"`
	FetchedBytes int64  `json:"fetched_bytes"`
	// BootsWorth is FetchedBytes over what one VM read to boot.
	BootsWorth float64 `json:"boots_worth"`
}

// VM is one member of a fleet. A phase is nil if it never began.
type VM struct {
	Name     string `json:"name"`
	Host     string `json:"host"`
	Clone    *Phase `json:"clone,omitempty"`
	Boot     *Phase `json:"boot,omitempty"`
	Fill     *Phase `json:"fill,omitempty"`
	Work     *Phase `json:"work,omitempty"`
	Shutdown *Phase `json:"shutdown,omitempty"`
	Rate     *Rate  `json:"rate,omitempty"`
	// Error is why it failed, in its last phase. Console is what it had printed.
	Error   string `json:"error,omitempty"`
	Console string `json:"console,omitempty"`
}

// PhaseNames are in the order of VM.Phases.
var PhaseNames = [...]string{"clone", "boot", "fill", "work", "shutdown"}

// Phases returns the VM's phases in the order that they happen.
func (v *VM) Phases() [len(PhaseNames)]*Phase {
	return [...]*Phase{v.Clone, v.Boot, v.Fill, v.Work, v.Shutdown}
}

// Phase is a stretch of a VM's life. Start counts from the beginning of its fleet.
type Phase struct {
	Start   float64 `json:"start_seconds"`
	Seconds float64 `json:"seconds"`
	Bytes
	Failed bool `json:"failed,omitempty"`
}

// Bytes counts reads and writes.
type Bytes struct {
	Read    int64 `json:"read_bytes"`
	Written int64 `json:"written_bytes"`
}

// Plus returns the sum of two counts.
func (b Bytes) Plus(c Bytes) Bytes { return Bytes{b.Read + c.Read, b.Written + c.Written} }

// Minus returns what was counted since c.
func (b Bytes) Minus(c Bytes) Bytes { return Bytes{b.Read - c.Read, b.Written - c.Written} }

// Rate is how fast a workload ran.
type Rate struct {
	IOPS           float64 `json:"iops"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	// LatencySeconds is the mean time of a request.
	LatencySeconds float64 `json:"latency_seconds"`
}

// Interference compares one volume's rate alone with its rate beside neighbours.
type Interference struct {
	Neighbours int  `json:"neighbours"`
	Alone      Rate `json:"alone"`
	Shared     Rate `json:"shared"`
	// Pressure is (alone - shared) / alone, in requests a second.
	Pressure float64 `json:"pressure"`
	// NeighboursShared is the sum of the neighbours' rates beside the volume.
	NeighboursShared Rate `json:"neighbours_shared"`
	// NeighboursAlone is that without the volume or a limit, where a limit is a share of it.
	NeighboursAlone *Rate `json:"neighbours_alone,omitempty"`
	// The limits are each neighbour's.
	LimitIOPS           int64 `json:"limit_iops,omitempty"`
	LimitBytesPerSecond int64 `json:"limit_bytes_per_second,omitempty"`
}

// Series is the use of one resource over a fleet's time.
type Series struct {
	Resource Resource `json:"resource"`
	Name     string   `json:"name"`
	// Points are seconds since the fleet began, and the mean since the point before.
	Points [][2]float64 `json:"points"`
}

// Resource is a kind of Series, with its unit.
type Resource string

// The resources.
const (
	Processor Resource = "processor_percent"
	Disk      Resource = "disk_bytes_per_second"
	Network   Resource = "network_bytes_per_second"
)
