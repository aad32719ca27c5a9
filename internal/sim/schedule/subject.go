package schedule

import (
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// subject is a volume under test.
type subject struct {
	id     ids.Volume
	name   string
	origin *frozen // What it was cloned from, if anything.
	// unwanted is set, by the curator alone, once it has asked for its deletion.
	unwanted bool
}

func (v *subject) ref() catalog.Ref { return catalog.Ref{Volume: v.id} }

// frozen is a snapshot under test. Whoever first sees a cell of it decides what
// everyone must see there.
type frozen struct {
	ref    catalog.Ref
	name   string // NAME@SNAP
	volume *subject
	view   *catalog.View
	taking *event // Shared by the snapshots of one instant.

	mu   sync.Mutex
	seen map[int]stamp
}

func (f *frozen) observe(cells run, stamps []stamp) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, now := range stamps {
		if was, ok := f.seen[cells.first+i]; ok && was != now || now == garbled {
			return fmt.Errorf("snapshot %s has changed: cell %d held %d, and now holds %d", f.name, cells.first+i, was, now)
		}
		f.seen[cells.first+i] = now
	}
	return nil
}

// contents returns the cells that have been seen.
func (f *frozen) contents() map[int]stamp {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.seen)
}

// roster is the volumes and snapshots that there have been. A command that got no
// answer may take effect much later, so they are learnt from the catalog.
type roster struct {
	mu        sync.Mutex
	volumes   []*subject
	snapshots []*frozen
	origins   map[string]*frozen // By the names of the clones asked for.
	takings   map[string]*event  // By the names of the snapshots asked for.
}

// adopt adds what is new in the catalog, and gives each new volume its guests.
func (s *schedule) adopt(d dice) {
	r, state := &s.roster, s.Latest()
	r.mu.Lock()
	defer r.mu.Unlock()
	for v := range state.Volumes() {
		i := slices.IndexFunc(r.volumes, func(known *subject) bool { return known.id == v.ID })
		if i < 0 {
			i = len(r.volumes)
			added := &subject{id: v.ID, name: v.Name, origin: r.origins[v.Name]}
			r.volumes = append(r.volumes, added)
			s.spawn(d, func(d dice) { s.tenant(d, added) })
		}
		for _, snap := range v.Snapshots {
			if ref := (catalog.Ref{Volume: v.ID, Layer: snap.Top()}); r.snapshot(ref) == nil {
				taking := r.takings[snap.Name]
				if taking.end == 0 {
					taking.end, taking.ended = s.history.now()
				}
				r.snapshots = append(r.snapshots, &frozen{
					ref: ref, name: v.Name + "@" + snap.Name, volume: r.volumes[i], view: &snap.View,
					taking: taking, seen: map[int]stamp{},
				})
			}
		}
	}
}

func (r *roster) snapshot(ref catalog.Ref) *frozen {
	if i := slices.IndexFunc(r.snapshots, func(f *frozen) bool { return f.ref == ref }); i >= 0 {
		return r.snapshots[i]
	}
	return nil
}

// baseOf returns the snapshot that a view's era began as, or nil.
func (s *schedule) baseOf(v *subject, view *catalog.View) *frozen {
	if len(view.Chain) == 1 {
		return v.origin
	}
	s.roster.mu.Lock()
	defer s.roster.mu.Unlock()
	return s.roster.snapshot(catalog.Ref{Volume: v.id, Layer: view.Chain[len(view.Chain)-2].Last})
}

// exists reports whether users can still see a volume or a snapshot.
func exists(state *catalog.State, ref catalog.Ref) bool {
	return state.View(ref) != nil && (ref.Layer == 0 || !state.Volume(ref.Volume).Snapshot(ref.Layer).Deleted)
}

// living returns the volumes and the snapshots that exist in a state.
func (r *roster) living(state *catalog.State) ([]*subject, []*frozen) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.volumes), func(v *subject) bool { return !exists(state, v.ref()) }),
		slices.DeleteFunc(slices.Clone(r.snapshots), func(f *frozen) bool { return !exists(state, f.ref) })
}

// recordSnapshots enters each snapshot in the history, as a read of every cell. The
// read cannot have come before the newest write that it holds, in any volume of its
// instant. So it must also hold all that had been acknowledged by then.
func (s *schedule) recordSnapshots() {
	began := map[stamp]tick{}
	for _, c := range s.history.eras {
		for _, e := range c.events {
			if e.writes() && e.stamps[0] != 0 {
				began[e.stamps[0]] = e.call
			}
		}
	}
	for _, f := range s.roster.snapshots {
		for _, held := range f.seen {
			f.taking.call = max(f.taking.call, min(began[held]+1, f.taking.end-1))
		}
	}
	for _, f := range s.roster.snapshots {
		for cell, held := range f.seen {
			e := *f.taking
			e.who, e.kind, e.cells, e.stamps = "snapshot "+f.name, read, run{cell, cell + 1}, []stamp{held}
			s.finish(&e, f.volume, f.view)
		}
	}
}
