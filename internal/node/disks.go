package node

import (
	"errors"
	"fmt"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/steward"
	"github.com/kelpie/kelpie/internal/store"
)

// disks are a member's open stores, and those that it should have but has not.
type disks struct {
	stores  []*store.Store
	paths   map[ids.Disk]string // Of the missing ones too.
	missing map[ids.Disk]string // Why each could not be opened.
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
	journals, err := p.findJournals(c.JournalDir, f.record().Journals)
	if err != nil {
		return nil, err
	}
	d := &disks{paths: map[ids.Disk]string{}, missing: map[ids.Disk]string{}}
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
		if err := d.open(b); errors.Is(err, disk.ErrLocked) {
			return refuse("the disk at %s is in use by another process\nStop the other daemon, or leave the disk out.", b.path())
		} else if errors.Is(err, store.ErrNewerFormat) {
			return err
		} else if err != nil {
			d.missing[b.label.Disk] = err.Error()
		}
	}
	for _, b := range p.format {
		b.label = store.Label{Cluster: r.Identity.Cluster, Node: r.Identity.Node, Disk: ids.Random[ids.Disk]()}
		if err := store.Format(b.config, b.label); err != nil {
			return fmt.Errorf("cannot make a disk at %s: %w", b.path(), err)
		}
		if err := d.open(b); err != nil {
			return err
		}
	}
	return nil
}

func (d *disks) open(b bay) error {
	d.paths[b.label.Disk] = b.path()
	s, err := store.Open(b.config)
	if err == nil {
		d.stores = append(d.stores, s)
	}
	return err
}

// note records the disks and their paths.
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
	for _, st := range d.stores {
		id := st.Label().Disk
		now := catalog.Disk{ID: id, Path: d.paths[id], Size: st.Usage().Size}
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
	for _, s := range d.stores {
		probers[s.Label().Disk] = s
	}
	return probers
}

func (d *disks) close() error {
	var err error
	for _, s := range d.stores {
		err = errors.Join(err, s.Close())
	}
	return err
}
