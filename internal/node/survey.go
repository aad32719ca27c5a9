package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// DiskMarker is the name of a file by which the operator says that its directory is
// meant to be a disk, however much that looks like a mistake.
const DiskMarker = "use-as-disk"

// bay is a path that the node was told to use, and what is there now.
type bay struct {
	config store.Config
	label  store.Label
	err    error // Why there is no label.
}

func (b bay) path() string { return b.config.Dir }
func (b bay) blank() bool  { return errors.Is(b.err, store.ErrNotFormatted) }

// survey reads the labels at the configured paths, and refuses those that the
// node must not start with. It changes nothing.
func survey(c Config, r *record) ([]bay, error) {
	var bays []bay
	for _, d := range c.disks() {
		b := bay{config: c.store(d)}
		b.label, b.err = store.ReadLabel(b.config.FS, b.path())
		if err := b.checkOwner(r); err != nil {
			return nil, err
		}
		for _, other := range bays {
			if other.path() == b.path() || b.err == nil && other.label == b.label {
				return nil, refuse("%s and %s are the same disk, or one is a copy of the other\n"+
					"Give --disk only the one that was last in use.", other.path(), b.path())
			}
		}
		bays = append(bays, b)
	}
	return bays, nil
}

func (b bay) checkOwner(r *record) error {
	switch self := r.Identity; {
	case errors.Is(b.err, store.ErrNewerFormat):
		return b.err
	case b.blank(), b.err != nil && r.hasIdentity():
		return nil
	case b.err != nil:
		return fmt.Errorf("cannot use %s as a disk: %w", b.path(), b.err)
	case !r.hasIdentity():
		return refuse("%[1]s is a disk of node %[2]d of cluster %[3]v, but this node's directory is new or was wiped\n"+
			"Check --dir, and that it is mounted. If it is lost, run on another node: kelpie node remove NAME --yes. "+
			"Then empty %[1]s and join anew.", b.path(), b.label.Node, b.label.Cluster)
	case b.label.Cluster != self.Cluster:
		return refuse("%s is a disk of another cluster (%v; this is %v)\n"+
			"Leave it out, or empty it if its data is not needed.", b.path(), b.label.Cluster, self.Cluster)
	case b.label.Node != self.Node:
		return refuse("%s is a disk of another node (node %d; this is node %d)\n"+
			"Put it back in that node. To use it here, take it out with kelpie disk remove, and empty it.",
			b.path(), b.label.Node, self.Node)
	}
	return nil
}

// plan says what to do with each bay, and which known disks are in none.
type plan struct {
	open    []bay
	format  []bay
	idle    []bay // Each holds a removed disk, or cannot be read.
	missing []absence
}

// absence is a known disk that was not found.
type absence struct {
	id   ids.Disk
	path string // Where it is expected.
	why  string
}

// makePlan matches the bays with the known disks, by label.
func makePlan(bays []bay, r *record) plan {
	var p plan
	var unlabelled []bay
	for _, b := range bays {
		switch known := r.disk(b.label.Disk); {
		case b.err != nil:
			unlabelled = append(unlabelled, b)
		case known != nil && known.Removed:
			p.idle = append(p.idle, b)
		default:
			p.open = append(p.open, b)
		}
	}
	for _, d := range r.Disks {
		if d.Removed || slices.ContainsFunc(p.open, func(b bay) bool { return b.label.Disk == d.ID }) {
			continue
		}
		path := expectedAt(d, p.open, r)
		i := slices.IndexFunc(unlabelled, func(b bay) bool { return b.path() == path })
		if i < 0 {
			const why = "it is at none of the paths that the node was given; restart the node with a --disk for it"
			p.missing = append(p.missing, absence{d.ID, path, why})
			continue
		}
		p.missing = append(p.missing, absence{d.ID, path, unlabelled[i].explain()})
		unlabelled = slices.Delete(unlabelled, i, i+1)
	}
	for _, b := range unlabelled {
		if b.blank() {
			p.format = append(p.format, b)
		} else {
			p.idle = append(p.idle, b)
		}
	}
	return p
}

// checkDefault judges the plan of a node that was given no disks. If it has had them
// elsewhere they were forgotten, and a new one would fill the directory's file system.
func (p plan) checkDefault(r *record) error {
	if len(p.format) == 0 || len(r.Disks) == 0 {
		return nil
	}
	path := p.format[0].path()
	if len(p.missing) == 0 && slices.ContainsFunc(r.Disks, func(d knownDisk) bool { return d.Path == path }) {
		return nil
	}
	return refuse("this node has had disks of its own, and is given none\n"+
		"Name them with --disk. To store under its directory instead, give --disk %s.", path)
}

// holdBack takes the new disks out of a plan that misses a known one, unless they are
// marked, and returns their paths. Such a path is most likely the missing disk's,
// mistyped or not mounted, and would lie on the root file system.
func (p *plan) holdBack() (paths []string) {
	if len(p.missing) == 0 {
		return nil
	}
	var marked []bay
	for _, b := range p.format {
		names, _ := b.config.FS.ReadDir(b.path()) // The directory need not exist.
		if slices.Contains(names, DiskMarker) {
			marked = append(marked, b)
		} else {
			paths = append(paths, b.path())
		}
	}
	p.format = marked
	return paths
}

// expectedAt returns where a missing disk belongs. If another has moved to its
// path, they are taken to have swapped, so that the path which that one left
// is not mistaken for a new disk.
func expectedAt(d knownDisk, found []bay, r *record) string {
	path := d.Path
	for range found {
		i := slices.IndexFunc(found, func(b bay) bool { return b.path() == path })
		if i < 0 || r.disk(found[i].label.Disk) == nil {
			break
		}
		path = r.disk(found[i].label.Disk).Path
	}
	return path
}

// explain says why the disk that belongs in the bay cannot be used.
func (b bay) explain() string {
	if b.blank() {
		return "its directory is empty or missing, so it may not be mounted; " +
			"a new disk is made there only after kelpie disk remove and a restart"
	}
	return b.err.Error()
}
