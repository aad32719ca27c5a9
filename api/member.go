package api

// State is how a node or a disk is doing. Down hides the others.
type State string

// The states. All but Down are also modes: what the operator has asked for.
const (
	Up          State = "up"
	Down        State = "down"
	Draining    State = "draining"
	Maintenance State = "maintenance"
)

// Node describes a node. Its Space counts those of its disks that are up.
type Node struct {
	Name    string `json:"name"`
	State   State  `json:"state"`
	Mode    State  `json:"mode"`
	ID      uint32 `json:"id"`
	Zone    string `json:"zone"`
	Address string `json:"address"`
	Voter   bool   `json:"voter"`
	Leader  bool   `json:"leader"`
	Disks   int    `json:"disks"`
	Space
}

// Disk describes a disk. What is used of one that is down is not known.
type Disk struct {
	ID    string `json:"id"`
	Node  string `json:"node"`
	Path  string `json:"path"`
	State State  `json:"state"`
	Mode  State  `json:"mode"`
	// Fault says why the disk is down.
	Fault string `json:"fault,omitempty"`
	Full  bool   `json:"full"`
	// Groups counts those that the disk is in sync in.
	Groups int `json:"groups"`
	Space
}

// Member names either a node, or a disk by its id or as NODE:PATH.
type Member struct {
	Node string `json:"node,omitempty"`
	Disk string `json:"disk,omitempty"`
}

// ModeChange turns Draining or Maintenance on or off.
type ModeChange struct {
	Member
	Mode State `json:"mode"`
	On   bool  `json:"on"`
}

// StopCheck says whether it is safe to stop a node.
type StopCheck struct {
	// Warnings is empty if it is. Each is a line with the harm, and a line with what to do.
	Warnings []string `json:"warnings"`
}

// Drain is how far a node or a disk is from holding nothing.
type Drain struct {
	// Draining is false if the drain was cancelled, or never begun.
	Draining bool `json:"draining"`
	// Done is set once no group needs it, and it has dropped its old copies.
	Done      bool  `json:"done"`
	Groups    int   `json:"groups"`
	UsedBytes int64 `json:"used_bytes"`
	// Moving is that of the whole cluster.
	Moving Moving `json:"moving"`
	// Health is the cluster's: a drain may have to wait until it is ok.
	Health Health `json:"health"`
}
