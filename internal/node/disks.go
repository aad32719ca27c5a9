package node

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/steward"
	"github.com/kelpie/kelpie/internal/store"
)

// disks are a member's open stores, and those that it should have but has not.
type disks struct {
	node string
	// missing says why each disk could not be opened at the start.
	missing map[ids.Disk]string
	// heldBack are the new paths that were left alone because of them.
	heldBack []string

	mu      sync.Mutex
	stores  []*store.Store
	paths   map[ids.Disk]string // Of the missing ones too.
	refusal error               // Why what was mounted since the start cannot be used.
}

// openDisks opens the node's disks and formats the new ones.
//
// A disk is formatted, then recorded in the node file, and only then announced.
// After a power cut between the first two, its label shows it to be this node's;
// and the catalog never has a disk whose path could be taken for a new one.
func openDisks(c Config, f *file) (*disks, error) {
	bays, err := survey(c, f.record())
	if err != nil {
		return nil, err
	}
	p := makePlan(bays, f.record())
	if len(c.Disks) == 0 {
		if err := p.checkDefault(f.record()); err != nil {
			return nil, err
		}
	}
	heldBack := p.holdBack()
	journals, err := p.findJournals(c.JournalDir, f.record().Journals)
	if err != nil {
		return nil, err
	}
	d := &disks{node: c.Name, heldBack: heldBack, paths: map[ids.Disk]string{}, missing: map[ids.Disk]string{}}
	if err = d.carryOut(p, f.record()); err == nil {
		err = f.update(func(r *record) {
			r.Journals = journals
			d.note(r)
		})
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	for id, why := range d.missing {
		c.Log.Warn("starting without a disk", "disk", id, "path", d.paths[id], "cause", why)
	}
	for _, path := range heldBack {
		c.Log.Warn("making no new disk while a known one is missing", "path", path)
	}
	for _, b := range p.idle {
		cause := "its disk was removed from the cluster; empty it to use it again"
		if b.err != nil {
			cause = b.err.Error()
		}
		c.Log.Warn("not using a path", "path", b.path(), "cause", cause)
	}
	return d, nil
}

// carryOut formats last, so that a locked disk stops it with nothing changed.
func (d *disks) carryOut(p plan, r *record) error {
	for _, a := range p.missing {
		d.paths[a.id], d.missing[a.id] = a.path, a.why
	}
	for _, b := range p.open {
		_, err := d.open(b)
		switch {
		case errors.Is(err, disk.ErrLocked):
			return refuse("the disk at %s is in use by another process\nStop the other daemon, or leave the disk out.", b.path())
		case errors.Is(err, store.ErrNewerFormat):
			return err
		case err != nil:
			d.missing[b.label.Disk] = err.Error()
		}
	}
	for _, b := range p.format {
		b.label = store.Label{Cluster: r.Identity.Cluster, Node: r.Identity.Node, Disk: ids.Random[ids.Disk]()}
		if err := store.Format(b.config, b.label); err != nil {
			return fmt.Errorf("cannot make a disk at %s: %w", b.path(), err)
		}
		if _, err := d.open(b); err != nil {
			return err
		}
	}
	return nil
}

func (d *disks) open(b bay) (*store.Store, error) {
	s, err := store.Open(b.config)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.paths[b.label.Disk] = b.path()
	if err == nil {
		d.stores = append(d.stores, s)
	}
	return s, err
}

// list returns the open stores.
func (d *disks) list() []*store.Store {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Clone(d.stores)
}

func (d *disks) pathOf(id ids.Disk) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.paths[id]
}

// absent returns the missing disks that have not been opened since.
func (d *disks) absent() []ids.Disk {
	absent := slices.Sorted(maps.Keys(d.missing))
	for _, s := range d.list() {
		absent = slices.DeleteFunc(absent, func(id ids.Disk) bool { return id == s.Label().Disk })
	}
	return absent
}

func (d *disks) setRefusal(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refusal = err
}

// troubles names the paths that the node was given and does not use.
func (d *disks) troubles() (troubles []health.Trouble) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, path := range d.heldBack {
		if slices.Contains(slices.Collect(maps.Values(d.paths)), path) {
			continue // A missing disk has been mounted there.
		}
		troubles = append(troubles, health.Trouble{Problem: fmt.Sprintf(
			"node %s makes no disk at %s, because it started while a disk that it knows was missing\n"+
				"If the path is mistyped, correct --disk. If it is a new disk, run there: touch %s. Then restart the node.",
			d.node, path, filepath.Join(path, DiskMarker))})
	}
	if d.refusal != nil {
		troubles = append(troubles, health.Trouble{Problem: fmt.Sprintf("node %s cannot take up its missing disks: %v", d.node, d.refusal)})
	}
	return troubles
}

// note records the disks and their paths. It is for the start, before d is shared.
func (d *disks) note(r *record) {
	for _, s := range d.stores {
		id := s.Label().Disk
		if r.disk(id) == nil {
			r.Disks = append(r.Disks, knownDisk{ID: id})
		}
		// Only the catalog can have sent objects here, even if the power
		// failed before the node file said so.
		if len(s.Groups()) > 0 {
			r.disk(id).Announced = true
		}
	}
	for id, path := range d.paths {
		if known := r.disk(id); known != nil {
			known.Path = path
		}
	}
}

// unannounced returns the open disks that s has wrong or should have.
func (d *disks) unannounced(s *catalog.State, r *record) []catalog.Disk {
	var news []catalog.Disk
	for _, st := range d.list() {
		id := st.Label().Disk
		now := catalog.Disk{ID: id, Path: d.pathOf(id), Size: st.Usage().Size}
		listed, ok := s.Disks[id]
		removed := !ok && r.disk(id).Announced
		if !removed && (listed.Path != now.Path || listed.Size != now.Size) {
			news = append(news, now)
		}
	}
	return news
}

func (d *disks) probers() map[ids.Disk]steward.Prober {
	probers := map[ids.Disk]steward.Prober{}
	for _, s := range d.list() {
		probers[s.Label().Disk] = s
	}
	return probers
}

func (d *disks) close() error {
	var err error
	for _, s := range d.list() {
		err = errors.Join(err, s.Close())
	}
	return err
}
