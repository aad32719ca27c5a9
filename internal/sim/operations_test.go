package sim_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/internal/volume"
	"github.com/kelpie/kelpie/nbd"
)

// mirror does each operation to a cluster and to plain disks, which it keeps by
// NAME or NAME@SNAP.
type mirror struct {
	*sim.Cluster
	disks   map[string]*plainDisk
	clients map[string]*sim.Volume // A writer stays until it is in the way.
	names   int
}

func TestOperationsOnLayersAgreeWithPlainDisks(t *testing.T) {
	sim.Run(t, 2, func(c *sim.Cluster) {
		c.Create("keeps-the-policy", sim.MiB)
		m := &mirror{Cluster: c, disks: map[string]*plainDisk{}, clients: map[string]*sim.Volume{}}
		rapid.Check(c, func(t *rapid.T) {
			defer m.clear(t)
			m.importVolume(t)
			t.Repeat(map[string]func(*rapid.T){
				"write": m.write, "write again": m.write, "trim": m.trim, "resize": m.resize,
				"snapshot": m.snapshot, "snapshot again": m.snapshot, "roll back": m.rollBack, "clone": m.clone,
				"flatten": m.flatten, "delete": m.delete, "import": m.importVolume, "restore": m.restore,
				"compare": m.compare, "read": func(t *rapid.T) { m.check(t, m.draw(t, "")) },
				"let the disks collect": func(*rapid.T) { time.Sleep(time.Second) },
			})
			for name := range m.disks {
				m.check(t, name)
			}
		})
	})
}

// draw returns a name that has some text in it, or passes over the operation.
func (m *mirror) draw(t *rapid.T, text string) string {
	names := slices.DeleteFunc(slices.Sorted(maps.Keys(m.disks)), func(name string) bool { return !strings.Contains(name, text) })
	if len(names) == 0 {
		t.Skip("there is nothing to do it to")
	}
	return rapid.SampledFrom(names).Draw(t, "name")
}

func (m *mirror) drawVolume(t *rapid.T) string { return volumeOf(m.draw(t, "")) }

func volumeOf(name string) string { return strings.Split(name, "@")[0] }

func (m *mirror) newName() string {
	m.names++
	return fmt.Sprint("x", m.names)
}

func (*mirror) must(t *rapid.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

func (m *mirror) gateway(t *rapid.T) *volume.Gateway {
	parts := m.Node(rapid.SampledFrom([]string{"n1", "n2"}).Draw(t, "gateway")).Parts()
	m.must(t, parts.Consensus.Sync(m.Context()))
	return parts.Gateway
}

func (m *mirror) change(t *rapid.T, name string, call func(context.Context, nbd.Device) error) {
	if m.clients[name] == nil {
		m.clients[name] = m.Open(rapid.SampledFrom([]string{"n1", "n2"}).Draw(t, "gateway"), name, nil)
	}
	m.must(t, m.clients[name].Do(m.Context(), call))
}

func (m *mirror) vacate(name string) {
	if client := m.clients[name]; client != nil {
		client.Close()
		delete(m.clients, name)
	}
}

func (m *mirror) write(t *rapid.T) {
	name := m.drawVolume(t)
	if p, off := drawData(t, m.disks[name].size); len(p) > 0 {
		m.change(t, name, func(ctx context.Context, d nbd.Device) error { return d.Write(ctx, p, off) })
		m.disks[name].write(p, off)
	}
}

func (m *mirror) trim(t *rapid.T) {
	name := m.drawVolume(t)
	off := drawPlace(t, 0, m.disks[name].size-1)
	end := drawPlace(t, off+1, m.disks[name].size)
	m.change(t, name, func(ctx context.Context, d nbd.Device) error { return d.Trim(ctx, off, end-off) })
	m.disks[name].zero(off, end)
}

func (m *mirror) resize(t *rapid.T) {
	name, size := m.drawVolume(t), drawSize(t)
	m.vacate(name)
	_, err := m.Admin().ResizeVolume(m.Context(), api.Resize{Name: name, SizeBytes: size, Shrink: true})
	m.must(t, err)
	m.disks[name].resize(size)
}

func (m *mirror) snapshot(t *rapid.T) {
	label, names := m.newName(), map[ids.Volume]string{}
	for range rapid.IntRange(1, 2).Draw(t, "volumes") {
		name := m.drawVolume(t)
		names[m.Ref(name).Volume], m.disks[name+"@"+label] = label, new(*m.disks[name])
	}
	m.must(t, m.gateway(t).Snapshot(m.Context(), names))
}

func (m *mirror) rollBack(t *rapid.T) { m.rollBackTo(t, m.draw(t, "@")) }

func (m *mirror) rollBackTo(t *rapid.T, snapshot string) {
	m.vacate(volumeOf(snapshot))
	m.must(t, m.Admin().RollBack(m.Context(), snapshotName(snapshot)))
	*m.disks[volumeOf(snapshot)] = *m.disks[snapshot]
}

func (m *mirror) clone(t *rapid.T) {
	parent, name := m.draw(t, "@"), m.newName()
	_, err := m.Admin().Clone(m.Context(), api.NewClones{Parent: snapshotName(parent), Name: name})
	m.must(t, err)
	m.disks[name] = new(*m.disks[parent])
}

func (m *mirror) flatten(t *rapid.T) {
	ref := m.Ref(m.drawVolume(t))
	m.must(t, m.gateway(t).Flatten(m.Context(), ref.Volume, nil))
	if origin := m.State().View(ref).Origin; origin != (catalog.Ref{}) {
		t.Fatalf("it still has the origin %v", origin)
	}
}

func (m *mirror) delete(t *rapid.T) { m.remove(t, m.draw(t, "")) }

func (m *mirror) remove(t *rapid.T, name string) {
	if m.vacate(name); name == volumeOf(name) {
		m.must(t, m.Admin().DeleteVolume(m.Context(), api.VolumeName{Name: name}))
	} else {
		m.must(t, m.Admin().DeleteSnapshot(m.Context(), snapshotName(name)))
	}
	maps.DeleteFunc(m.disks, func(other string, _ *plainDisk) bool { return other == name || volumeOf(other) == name })
}

func (m *mirror) clear(t *rapid.T) {
	for name := range m.disks {
		m.remove(t, volumeOf(name))
	}
}

func (m *mirror) importVolume(t *rapid.T) {
	name := m.newName()
	load, err := m.gateway(t).BeginImport(m.Context(), name, catalog.Scheme{Copies: 2})
	m.must(t, err)
	m.load(t, load, name, plainDisk{})
}

func (m *mirror) restore(t *rapid.T) {
	base := m.draw(t, "@")
	m.rollBackTo(t, base)
	load, err := m.gateway(t).BeginRestore(m.Context(), m.Ref(base))
	m.must(t, err)
	m.load(t, load, volumeOf(base), *m.disks[base])
}

// load fills a volume that starts as d, and commits that or else gives it up.
func (m *mirror) load(t *rapid.T, load *volume.Load, name string, d plainDisk) {
	defer load.Abort()
	d.resize(drawSize(t))
	for range rapid.IntRange(0, 4).Draw(t, "changes") {
		p, off := drawData(t, d.size)
		if rapid.Bool().Draw(t, "zero") {
			m.must(t, load.Zero(m.Context(), off, int64(len(p))))
			clear(p)
		} else {
			m.must(t, load.Write(m.Context(), p, off))
		}
		d.write(p, off)
	}
	var label *catalog.Label
	switch ending := rapid.SampledFrom([]string{"commit", "label", "abort"}).Draw(t, "ending"); {
	case ending == "abort" && len(m.disks) > 0:
		return
	case ending == "label":
		label = &catalog.Label{Name: m.newName(), ID: catalog.SnapshotID(m.newName())}
		m.disks[name+"@"+label.Name] = new(d)
	}
	m.must(t, load.Commit(m.Context(), d.size, label))
	m.disks[name] = &d
}

func (m *mirror) check(t *rapid.T, name string) {
	gateway, ref, d := m.Node("n2").Parts(), m.Ref(name), m.disks[name]
	m.must(t, gateway.Consensus.Sync(m.Context()))
	if size := m.State().View(ref).Size; size != d.size {
		t.Fatalf("%s has %d bytes, not %d", name, size, d.size)
	}
	d.each(0, d.size, func(want []byte, at int64) {
		got := make([]byte, len(want))
		if m.must(t, gateway.Gateway.Read(m.Context(), ref, got, at)); !bytes.Equal(got, want) {
			t.Fatalf("%s is wrong in the %d bytes at %d", name, len(want), at)
		}
	})
}

// compare applies the ranges since a snapshot to that snapshot, or all to zeros.
func (m *mirror) compare(t *rapid.T) {
	name := m.draw(t, "")
	var since ids.Layer
	var patched plainDisk
	if rapid.Bool().Draw(t, "incremental") {
		if base := m.draw(t, volumeOf(name)+"@"); base != name {
			since, patched = m.Ref(base).Layer, *m.disks[base]
		}
	}
	want := m.disks[name]
	patched.resize(want.size)
	for r, err := range m.gateway(t).Ranges(m.Context(), m.Ref(name), since) {
		m.must(t, err)
		if patched.zero(r.Offset, r.Offset+r.Length); !r.Zero {
			want.each(r.Offset, r.Offset+r.Length, patched.write)
		}
	}
	if patched != *want {
		t.Fatalf("the ranges of %s since layer %d leave out a difference", name, since)
	}
}
