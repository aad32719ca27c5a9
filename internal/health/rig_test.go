package health

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

const (
	MiB = 1 << 20
	GiB = 1 << 30
)

// rig is a cluster in which node n is called "n<n>", and has disk n at /d.
type rig struct {
	Survey
	t       *testing.T
	catalog *catalog.Catalog
}

func newRig(t *testing.T, nodes ids.Node) *rig {
	r := &rig{Survey{Self: 1, Leader: 1, Quorum: true, Reports: map[ids.Node]Report{}}, t, catalog.New()}
	for id := ids.Node(1); id <= nodes; id++ {
		name := fmt.Sprintf("n%d", id)
		n := catalog.Node{Name: name, Zone: name, Address: name + ":7420", PublicKey: []byte(name)}
		if id == 1 {
			r.apply(catalog.Init{Cluster: 1, Node: n})
		} else {
			r.apply(catalog.AddNode{Node: n})
		}
		r.apply(catalog.Announce{Node: id, Name: name, Zone: name, Address: n.Address,
			Disks: []catalog.Disk{{ID: ids.Disk(id), Path: "/d", Size: 100 * GiB}}})
		r.Voters = append(r.Voters, id)
		r.Reports[id] = Report{Disks: map[ids.Disk]DiskReport{ids.Disk(id): {Size: 100 * GiB, Used: GiB}}}
	}
	return r
}

func (r *rig) apply(c catalog.Command) {
	r.t.Helper()
	entry, err := catalog.Encode(c)
	if err != nil {
		r.t.Fatal(err)
	}
	result, err := r.catalog.Apply(0, entry)
	if err != nil || result.Err() != nil {
		r.t.Fatalf("%T: %v, %v", c, err, result.Err())
	}
	r.State = r.catalog.State()
}

func (r *rig) create(name string, size int64, copies int) *catalog.Volume {
	r.t.Helper()
	return r.createWith(name, size, catalog.Scheme{Copies: copies})
}

func (r *rig) createWith(name string, size int64, scheme catalog.Scheme) *catalog.Volume {
	r.t.Helper()
	c, err := r.State.NewVolume(name, size, scheme, time.Time{})
	if err != nil {
		r.t.Fatal(err)
	}
	r.apply(c)
	return r.State.Volume(r.State.LastVolume)
}

// kill silences a node. The catalog does not hear of it.
func (r *rig) kill(n ids.Node) { delete(r.Reports, n) }

func (r *rig) eject(n ids.Node) {
	r.apply(catalog.Eject{Nodes: []ids.Node{n}, Faults: map[ids.Disk]string{ids.Disk(n): "no answer"}})
}

func (r *rig) report(n ids.Node, edit func(*Report)) {
	report := r.Reports[n]
	edit(&report)
	r.Reports[n] = report
}

// want checks the health, and that there is one problem for each text.
func (r *rig) want(health api.Health, problems ...string) api.Status {
	r.t.Helper()
	s := r.Status()
	if s.Health != health || !slices.EqualFunc(s.Problems, problems, strings.Contains) {
		r.t.Errorf("health is %s, with the problems %q\nwant %s, with %q", s.Health, s.Problems, health, problems)
	}
	for _, p := range s.Problems {
		if strings.Count(p, "\n") != 1 || strings.Contains(p, "%!") {
			r.t.Errorf("this is not a cause and what to do: %q", p)
		}
	}
	return s
}

func (r *rig) wantPending(pending ...string) {
	r.t.Helper()
	if s := r.Status(); !slices.EqualFunc(s.Pending, pending, strings.Contains) || (len(pending) > 0 && s.AtRest()) {
		r.t.Errorf("pending is %q, want %q", s.Pending, pending)
	}
}
