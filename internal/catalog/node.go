package catalog

import (
	"bytes"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// Mode is what the operator has asked of a node or a disk.
type Mode string

// The modes.
const (
	Active      Mode = ""
	Draining    Mode = "draining"    // Its groups move elsewhere.
	Maintenance Mode = "maintenance" // Its absence starts no rebuild.
)

// Node is one host's daemon. Its name, zone and address are only labels.
type Node struct {
	ID        ids.Node
	Name      string
	Zone      string
	Address   string
	PublicKey []byte
	Renewals  int    `json:",omitempty"` // How many keys it had before.
	Format    Format // The newest that it reads.
	Mode      Mode   `json:",omitempty"`
	Down      bool   `json:",omitempty"`
}

// Disk is one directory that stores objects.
type Disk struct {
	ID   ids.Disk
	Node ids.Node
	Path string
	Size int64
	Mode Mode `json:",omitempty"`
	// Fault says why the disk is down. It is empty while the disk is up.
	Fault string `json:",omitempty"`
	// Abandoned is set when the disk has been down for so long that its groups
	// are rebuilt elsewhere.
	Abandoned bool `json:",omitempty"`
}

// Up reports whether the disk exists and is believed to answer.
func (s *State) Up(id ids.Disk) bool {
	d, ok := s.Disks[id]
	return ok && d.Fault == ""
}

// DisksOf returns a node's disks, in order.
func (s *State) DisksOf(node ids.Node) []ids.Disk {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Disks)), func(d ids.Disk) bool { return s.Disks[d].Node != node })
}

// NodeNamed returns the node with this name, or a refusal.
func (s *State) NodeNamed(name string) (Node, error) {
	for _, n := range s.Nodes {
		if n.Name == name {
			return n, nil
		}
	}
	return Node{}, refuse(NotFound, "there is no node named %q\nSee: kelpie node list", name)
}

// NodeWithKey returns the node that has this public key.
func (s *State) NodeWithKey(key []byte) (Node, bool) {
	for _, n := range s.Nodes {
		if bytes.Equal(n.PublicKey, key) {
			return n, true
		}
	}
	return Node{}, false
}

func (s *State) node(id ids.Node) (Node, error) {
	n, ok := s.Nodes[id]
	if !ok {
		return n, refuse(NotFound, "node %d is not in the cluster", id)
	}
	return n, nil
}

func (s *State) addNode(n Node) error {
	if len(s.Nodes) >= MaxNodes {
		return refuse(Conflict, "the cluster is at its limit of %d nodes", MaxNodes)
	}
	if n.reads() < s.Format {
		return refuse(Conflict, "the cluster uses format %d, and the node's release reads up to %d\nUpgrade Kelpie on the node first.",
			s.Format, n.reads())
	}
	s.LastNode++
	return s.putNode(Node{ID: s.LastNode, Name: n.Name, Zone: n.Zone, Address: n.Address, PublicKey: n.PublicKey, Format: n.Format})
}

func (s *State) putNode(n Node) error {
	if err := CheckName("node", n.Name); err != nil {
		return err
	}
	if err := CheckName("zone", n.Zone); err != nil {
		return err
	}
	if other, err := s.NodeNamed(n.Name); err == nil && other.ID != n.ID {
		return refuse(Conflict, "another node is already named %q\n"+
			"Choose another --name, or if that node was wiped: kelpie node remove %s --yes", n.Name, n.Name)
	}
	s.Nodes = with(s.Nodes, n.ID, n)
	s.raiseFormat()
	return nil
}

// AddNode makes a node a member, unless one with its key already is. The
// catalog chooses the id.
type AddNode struct{ Node Node }

func (c AddNode) apply(s *State) error {
	if _, ok := s.NodeWithKey(c.Node.PublicKey); ok {
		return nil
	}
	return s.addNode(c.Node)
}

// Announce records a node's labels, its format and the disks that it has opened.
// Disks that it leaves out stay in the catalog: they are missing, not empty.
type Announce struct {
	Node                ids.Node
	Name, Zone, Address string
	Format              Format
	Disks               []Disk
}

func (c Announce) apply(s *State) error {
	n, err := s.node(c.Node)
	if err != nil {
		return err
	}
	for _, seen := range c.Disks {
		d, known := s.Disks[seen.ID]
		if known && d.Node != c.Node {
			return refuse(Conflict, "the disk at %s belongs to node %q", seen.Path, s.Nodes[d.Node].Name)
		}
		d.ID, d.Node, d.Path, d.Size = seen.ID, c.Node, seen.Path, seen.Size
		s.Disks = with(s.Disks, d.ID, d)
	}
	n.Name, n.Zone, n.Address, n.Format = c.Name, c.Zone, c.Address, c.Format
	return s.putNode(n)
}
