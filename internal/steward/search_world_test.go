package steward

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	searchDisks = 5
	searchWidth = 4 // The most shards.
	searchTerm  = catalog.Term(1)
)

// dataVersion counts the writes to the group's one object. A disk without it has 0.
type dataVersion uint8

// world is one group on five disks. Each disk has a node and a zone of its own, with the
// same number. The catalog is always within reach.
type world struct {
	state  *catalog.State
	scheme catalog.Scheme
	disks  [searchDisks + 1]modelDisk // By id.
	// owed is the version that a guest must be able to read: the last acknowledged, or
	// after a recovery the newest that the running disks could supply. If they could
	// supply none, it is 0.
	owed      dataVersion
	written   dataVersion
	recovered bool
}

type modelDisk struct {
	off     bool
	standIn bool // It joined before it had copied anything, and is not yet in sync.
	shards  [searchWidth]dataVersion
}

func newWorld(t *testing.T, scheme catalog.Scheme) world {
	w := world{state: catalog.New().State(), scheme: scheme}
	apply := func(c catalog.Command) {
		next, err := w.state.After(searchTerm, c)
		if err != nil {
			t.Fatal(err)
		}
		w.state = next
	}
	for id := range ids.Node(searchDisks) {
		name := fmt.Sprint("n", id+1)
		node := catalog.Node{Name: name, Zone: name, PublicKey: []byte(name), Format: catalog.NewestFormat}
		if id == 0 {
			apply(catalog.Init{Cluster: 1, Node: node})
		} else {
			apply(catalog.AddNode{Node: node})
		}
		disks := []catalog.Disk{{ID: ids.Disk(id + 1), Path: "/disk", Size: 1 << 40}}
		apply(catalog.Announce{Node: id + 1, Name: name, Zone: name, Disks: disks, Format: catalog.NewestFormat})
	}
	apply(catalog.SetGroups{Groups: 1})
	create, err := w.state.NewVolume("a", ids.ObjectSize, scheme, time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	apply(create)
	if !w.write(0) {
		t.Fatal("a new group takes no write")
	}
	return w
}

// commit applies a command, and reports whether the catalog took it.
func (w *world) commit(c catalog.Command) bool {
	next, err := w.state.After(searchTerm, c)
	if err == nil {
		w.state = next
	}
	return err == nil
}

func (w *world) groupID() ids.Group    { return ids.NewGroup(w.scheme.ID(), 0) }
func (w *world) group() *catalog.Group { return w.state.Group(w.groupID()) }

func (w *world) member(d ids.Disk) bool  { return w.state.Disks[d].ID != 0 }
func (w *world) running(d ids.Disk) bool { return w.member(d) && !w.disks[d].off }

// held returns the version that a disk has of the shard that the group expects of it.
func (w *world) held(d ids.Disk) *dataVersion { return &w.disks[d].shards[w.group().ShardOf(d)] }

// newest returns the newest version that the matching disks could supply together, or 0.
func (w *world) newest(match func(ids.Disk) bool) (newest dataVersion) {
	for v := w.written; v > 0; v-- {
		shards := 0
		for shard := range searchWidth {
			for d := ids.Disk(1); d <= searchDisks; d++ {
				if w.disks[d].shards[shard] == v && match(d) {
					shards++
					break
				}
			}
		}
		if shards >= w.scheme.Needed() {
			return v
		}
	}
	return 0
}

// key is the same for worlds that differ only in the numbers of their epochs and versions.
func (w *world) key() string {
	var exists [256]bool
	exists[w.owed] = true
	for _, d := range w.disks {
		for _, v := range d.shards {
			exists[v] = true
		}
	}
	var rank [256]byte
	for v := 1; v <= int(w.written); v++ {
		rank[v] = rank[v-1] + bits(exists[v])
	}
	g := w.group()
	key := append(make([]byte, 0, 64), rank[w.owed], bits(w.recovered, g.Short, g.Salvaging, g.Unvouched != 0))
	for d := ids.Disk(1); d <= searchDisks; d++ {
		disk, node := w.state.Disks[d], w.state.Nodes[ids.Node(d)]
		key = append(key, byte(g.ShardOf(d)),
			bits(w.member(d), w.disks[d].off, w.state.Up(d), disk.Abandoned, node.Down, node.Mode == catalog.Draining, w.disks[d].standIn))
		for _, v := range w.disks[d].shards {
			key = append(key, rank[v])
		}
	}
	for _, list := range [][]ids.Disk{g.Home, g.InSync, g.Joining} {
		for _, d := range list {
			key = append(key, byte(d))
		}
		key = append(key, 0)
	}
	for _, departure := range g.Left {
		key = append(key, byte(departure.Disk), byte(departure.Shard))
	}
	return string(key)
}

func bits(flags ...bool) (packed byte) {
	for i, set := range flags {
		if set {
			packed |= 1 << i
		}
	}
	return packed
}

func (w *world) String() string {
	g := w.group()
	text := fmt.Sprintf("owed %d, home %d, in sync %d, joining %d;", w.owed, g.Home, g.InSync, g.Joining)
	for d := ids.Disk(1); d <= searchDisks; d++ {
		if !w.member(d) {
			continue
		}
		text += fmt.Sprintf(" %d:%d", d, w.disks[d].shards[:max(1, w.scheme.K+w.scheme.M)])
		if w.disks[d].off {
			text += "off"
		}
	}
	return text
}

// checkStep judges one event.
func checkStep(before, after *world, e event) error {
	g := after.group()
	for _, d := range g.InSync {
		if after.owed != 0 && !g.Salvaging && *after.held(d) != after.owed {
			return fmt.Errorf("disk %d is in sync without version %d", d, after.owed)
		}
	}
	if e.name == "write" && !after.recovered && g.Worth(catalog.AnyDisk)+len(g.Joining) < after.scheme.Minimum() {
		return fmt.Errorf("a write was acknowledged on fewer than %d disks", after.scheme.Minimum())
	}
	if e.name == "recover" || after.owed == 0 {
		return nil
	}
	if after.newest(after.member) < after.owed {
		return fmt.Errorf("the last copy of version %d is gone", after.owed)
	}
	// A disk that is off may never return. Until the leader has missed it, nobody can know.
	unnoticed := slices.ContainsFunc(before.group().InSync, func(d ids.Disk) bool { return before.disks[d].off && before.state.Up(d) })
	had, has := before.newest(before.running), after.newest(after.running)
	if e.name != "fail" && !unnoticed && has < had && (had == after.owed || !g.Coded) {
		return fmt.Errorf("the last running copy of version %d is gone", had)
	}
	return nil
}

// checkRest judges a world in which the cluster has nothing more to do by itself.
func checkRest(w *world) error {
	if w.state.Zones() < w.scheme.Width() {
		return nil // No group can be placed until the operator adds a node.
	}
	g, zones := w.group(), len(workingZones(w.state, w.running))
	readable := !g.Salvaging && g.Worth(w.running) >= w.scheme.Needed()
	writing, recovering := *w, *w
	writable := writing.write(0)
	switch {
	case readable && zones >= w.scheme.Width() && !w.state.Whole(g):
		return fmt.Errorf("the group stays incomplete, with %d zones running", zones)
	case readable && zones >= w.scheme.Minimum() && !writable:
		return fmt.Errorf("writes wait, with %d zones running", zones)
	case !writable && zones >= w.scheme.Needed() && !recovering.recover(0):
		return errors.New("writes wait, and cluster recover refuses")
	}
	return nil
}
