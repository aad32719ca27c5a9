package catalog

import (
	"bytes"
	"fmt"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

const (
	gib  = 1 << 30
	term = Term(7)
)

var (
	noon     = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
	unleased = Unleased{term}
)

// tester is what testing.T and rapid.T have in common.
type tester interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
}

// rig is a catalog whose nodes each have a zone, and a disk with the node's id.
type rig struct {
	tester
	*Catalog
}

func newRig(t tester, nodes int) *rig {
	r := &rig{t, New()}
	r.do(Init{Cluster: 1, Node: nodeNamed("n1")})
	r.do(announce(1))
	for range nodes - 1 {
		r.addNode()
	}
	return r
}

func nodeNamed(name string) Node { return Node{Name: name, Zone: name, PublicKey: []byte(name)} }

func announce(id ids.Node) Announce {
	name := fmt.Sprint("n", id)
	return Announce{Node: id, Name: name, Zone: name, Disks: []Disk{{ID: ids.Disk(id), Path: "/disk", Size: 1 << 40}}}
}

func (r *rig) addNode() {
	id := r.State().LastNode + 1
	r.do(AddNode{nodeNamed(fmt.Sprint("n", id))}, announce(id))
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatalf("%v", err)
	}
}

func (r *rig) encode(c Command) []byte {
	r.Helper()
	entry, err := Encode(c)
	r.must(err)
	return entry
}

// try applies a command as the log would, and returns its refusal.
func (r *rig) try(c Command) error {
	r.Helper()
	result, err := r.Apply(term, r.encode(c))
	r.must(err)
	return result.Err()
}

func (r *rig) do(commands ...Command) {
	r.Helper()
	for _, c := range commands {
		r.must(r.try(c))
	}
}

// refuses expects a refusal with these words, and no change.
func (r *rig) refuses(c Command, cause Cause, words string) {
	r.Helper()
	before := r.State()
	if err := r.try(c); !Refused(err, cause) || !strings.Contains(err.Error(), words) || r.State() != before {
		r.Fatalf("%T gave %v, not a refusal (%s) with %q", c, err, cause, words)
	}
}

func (r *rig) expect(what string, got, want any) {
	r.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		r.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// homes places every group on the first disks, which makes scenarios easy to follow.
func homes(width int) [][]ids.Disk {
	return slices.Repeat([][]ids.Disk{[]ids.Disk{1, 2, 3, 4, 5, 6}[:width]}, ids.GroupsPerPolicy)
}

func (r *rig) creation(name string, copies int) CreateVolume {
	return r.creationWith(name, Scheme{Copies: copies})
}

func (r *rig) creationWith(name string, scheme Scheme) CreateVolume {
	c := CreateVolume{Name: name, Size: gib, Created: noon, Scheme: scheme}
	if r.State().Policies[c.Scheme.ID()] == nil {
		c.Homes = homes(scheme.Width())
	}
	return c
}

func (r *rig) create(name string, copies int) ids.Volume {
	r.Helper()
	r.do(r.creation(name, copies))
	return r.State().LastVolume
}

func (r *rig) volume(id ids.Volume) *Volume { return r.State().Volume(id) }

func (r *rig) freezing(id ids.Volume, name string) Freeze {
	return Freeze{[]FreezePart{{r.volume(id).Pause(), Label{Name: name, Created: noon}}}}
}

func (r *rig) snapshot(id ids.Volume, name string) Ref {
	r.Helper()
	ref := Ref{id, r.volume(id).Top()}
	r.do(r.freezing(id, name))
	return ref
}

func cloning(origin Ref, names ...string) Clone {
	return Clone{Origin: origin, Names: names, Created: noon, Scheme: Scheme{Copies: 1}}
}

func (r *rig) clone(origin Ref, name string) ids.Volume {
	r.Helper()
	r.do(cloning(origin, name))
	return r.State().LastVolume
}

func client(id ClientID) Client { return Client{ID: id, Name: "qemu " + string(id)} }

func (r *rig) claiming(id ids.Volume, c Client, node ids.Node) Claim {
	generation := r.volume(id).Generation
	return Claim{id, generation, Writer{c, node, ClaimID(generation + 1)}}
}

func (r *rig) claim(id ids.Volume, c Client) {
	r.Helper()
	r.do(r.claiming(id, c, 1))
}

func (r *rig) release(id ids.Volume, ending Ending) {
	r.Helper()
	r.do(Release{id, r.volume(id).Generation, ending})
}

func (r *rig) settle(id ids.Volume) {
	r.Helper()
	r.do(Settle{id, r.volume(id).Generation})
}

func down(disks ...ids.Disk) Eject {
	e := Eject{Unleased: unleased, Faults: map[ids.Disk]string{}}
	for _, d := range disks {
		e.Faults[d] = "it has failed"
	}
	return e
}

func (r *rig) written(d Dump) []byte {
	r.Helper()
	var text bytes.Buffer
	r.must(d.Write(&text))
	return text.Bytes()
}

func names(volumes iter.Seq[*Volume]) (all []string) {
	for v := range volumes {
		all = append(all, v.Name)
	}
	return all
}
