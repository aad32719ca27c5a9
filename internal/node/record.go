package node

import (
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// Labels are what a node was last called, and where it listened.
type Labels struct{ Name, Zone, Address, Listen, Advertise string }

// record is what a node must know before it can read the catalog.
type record struct {
	Labels Labels
	// Identity has only its key until the node founds or joins a cluster.
	Identity pki.Identity
	// Founding is the new cluster's authority, until the catalog has it.
	Founding *pki.Authority `json:",omitempty"`
	// Synced is set once the node has had the catalog, and so may have voted.
	Synced bool
	// Format is the cluster's, so that an older release stops before it opens a disk.
	Format catalog.Format `json:",omitempty"`
	// Journals is the directory of the disks' journals, unless each has its own.
	Journals string `json:",omitempty"`
	Disks    []knownDisk
	Peers    roll
}

// knownDisk is a disk that the node has had.
type knownDisk struct {
	ID   ids.Disk
	Path string
	// Announced is set once the catalog has had the disk. If it then lacks it,
	// the disk was removed.
	Announced bool
	Removed   bool `json:",omitempty"`
}

func (r *record) clone() *record {
	c := *r
	c.Disks = slices.Clone(r.Disks)
	return &c
}

func (r *record) hasIdentity() bool { return r.Identity.Node != 0 }

// disk returns the entry of a disk, or nil.
func (r *record) disk(id ids.Disk) *knownDisk {
	if i := slices.IndexFunc(r.Disks, func(d knownDisk) bool { return d.ID == id }); i >= 0 {
		return &r.Disks[i]
	}
	return nil
}

// learn brings the record level with a catalog that is up to date, and that
// has every disk that the node means to announce.
func (r *record) learn(s *catalog.State) {
	self := s.Nodes[r.Identity.Node]
	r.Labels.Name, r.Labels.Zone, r.Labels.Address = self.Name, self.Zone, self.Address
	r.Founding, r.Synced, r.Format = nil, true, s.Format
	r.Peers = r.Peers.updated(s)
	for i := range r.Disks {
		d := &r.Disks[i]
		_, listed := s.Disks[d.ID]
		d.Announced = d.Announced || listed
		d.Removed = d.Announced && !listed
	}
	r.Disks = slices.DeleteFunc(r.Disks, func(d knownDisk) bool { return !d.Announced })
}
