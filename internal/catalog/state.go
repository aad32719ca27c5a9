// Package catalog is the cluster's one state machine: its nodes, disks,
// groups, volumes and writers. It holds nothing per object and does no I/O.
// Applying a command is a pure function from one immutable State to the next.
package catalog

import (
	"iter"
	"maps"
	"slices"

	"github.com/tidwall/btree"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
)

// State is the catalog at one epoch. Nothing reachable from a State changes
// once it is published, so the data path reads it without a lock.
type State struct {
	Cluster   ids.Cluster
	Epoch     ids.Epoch
	Format    Format // The level in use.
	Authority pki.Authority
	Settings  Settings
	Tokens    []Token
	Grants    map[string]Grant // By the client's name.
	Nodes     map[ids.Node]Node
	Disks     map[ids.Disk]Disk
	Policies  map[ids.Policy]*Policy

	// How far the catalog has come, and the disks, so that neither can go back unnoticed.
	History  History               `json:",omitzero"`
	Progress map[ids.Disk]Progress `json:",omitempty"`

	// The highest ids given out. One at or below these that is not in the
	// catalog was removed, and never comes back.
	LastNode   ids.Node
	LastVolume ids.Volume
	LastLayer  ids.Layer

	volumes    *btree.Map[ids.Volume, *Volume]
	names      *btree.Map[string, ids.Volume]
	busy       *btree.Map[ids.Volume, *Volume]
	superseded chan struct{}
}

func emptyState() *State {
	return &State{
		Format:     firstFormat,
		volumes:    new(btree.Map[ids.Volume, *Volume]),
		names:      new(btree.Map[string, ids.Volume]),
		busy:       new(btree.Map[ids.Volume, *Volume]),
		superseded: make(chan struct{}),
	}
}

// next returns a draft of the following epoch. It shares its maps with s:
// whoever changes one replaces it.
func (s *State) next() *State {
	n := *s
	n.Epoch++
	n.volumes, n.names, n.busy = s.volumes.Copy(), s.names.Copy(), s.busy.Copy()
	n.superseded = make(chan struct{})
	return &n
}

// Superseded is closed once a later State has been published.
func (s *State) Superseded() <-chan struct{} { return s.superseded }

// Volume returns the volume with this id, or nil.
func (s *State) Volume(id ids.Volume) *Volume {
	v, _ := s.volumes.Get(id)
	return v
}

// VolumeNamed returns the volume with this name, or a refusal.
func (s *State) VolumeNamed(name string) (*Volume, error) {
	id, ok := s.names.Get(name)
	if !ok {
		return nil, refuse(NotFound, "there is no volume named %q\nSee: kelpie volume list", name)
	}
	return s.Volume(id), nil
}

// Volumes yields the volumes that users see, by name.
func (s *State) Volumes() iter.Seq[*Volume] {
	return func(yield func(*Volume) bool) {
		s.names.Scan(func(_ string, id ids.Volume) bool { return yield(s.Volume(id)) })
	}
}

// AllVolumes also yields those that have no name: the ones being imported, and the
// deleted ones that clones depend on.
func (s *State) AllVolumes() iter.Seq[*Volume] {
	return scan(s.volumes, func(*Volume) bool { return true })
}

// Unsettled yields the volumes that have a writer, or had one that did not
// close cleanly.
func (s *State) Unsettled() iter.Seq[*Volume] {
	return scan(s.busy, func(v *Volume) bool { return v.Settled < v.Generation })
}

// Loading yields the volumes that are being imported or restored.
func (s *State) Loading() iter.Seq[*Volume] {
	return scan(s.busy, func(v *Volume) bool { return v.Load != nil })
}

func scan(volumes *btree.Map[ids.Volume, *Volume], match func(*Volume) bool) iter.Seq[*Volume] {
	return func(yield func(*Volume) bool) {
		volumes.Scan(func(_ ids.Volume, v *Volume) bool { return !match(v) || yield(v) })
	}
}

// Group returns the group with this id, or nil if no volume uses its policy.
func (s *State) Group(id ids.Group) *Group {
	if p := s.Policies[id.Policy()]; p != nil && id.Number() < len(p.Groups) {
		return p.Groups[id.Number()]
	}
	return nil
}

// Groups yields every group, in order.
func (s *State) Groups() iter.Seq2[ids.Group, *Group] {
	return func(yield func(ids.Group, *Group) bool) {
		for _, id := range slices.Sorted(maps.Keys(s.Policies)) {
			for n, g := range s.Policies[id].Groups {
				if !yield(ids.NewGroup(id, n), g) {
					return
				}
			}
		}
	}
}

// with returns a copy of m in which key has value.
func with[K comparable, V any](m map[K]V, key K, value V) map[K]V {
	n := make(map[K]V, len(m)+1)
	maps.Copy(n, m)
	n[key] = value
	return n
}

// without returns a copy of m that lacks key.
func without[K comparable, V any](m map[K]V, key K) map[K]V {
	n := maps.Clone(m)
	delete(n, key)
	return n
}

// plus returns a copy of list that ends with x.
func plus[T any](list []T, x T) []T { return append(slices.Clip(list), x) }

// minus returns list, or a copy of it if x had to be left out.
func minus[T comparable](list []T, x T) []T {
	i := slices.Index(list, x)
	if i < 0 {
		return list
	}
	return slices.Concat(list[:i], list[i+1:])
}
