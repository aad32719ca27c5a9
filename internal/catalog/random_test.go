package catalog

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/kelpie/kelpie/internal/ids"
)

// TestMain makes the random tests repeatable. Flags may still ask for more.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "25", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

func TestRandomCommandsKeepTheInvariants(t *testing.T) {
	copies, codes := []Scheme{{Copies: 1}, {Copies: 2}, {Copies: 3}}, []Scheme{{K: 2, M: 1}, {K: 2, M: 2}, {K: 3, M: 1, Cauchy: true}}
	for name, c := range map[string]struct {
		steps   int
		schemes []Scheme
		pick    func(dice) []Command
	}{
		"on volumes": {300, slices.Concat(copies, codes), dice.onVolumes},
		"on disks":   {30, copies, dice.onDisks},
		"on shards":  {40, codes, dice.onDisks},
	} {
		t.Run(name, rapid.MakeCheck(func(t *rapid.T) {
			r := newRig(t, 5)
			r.do(r.creationWith("a", rapid.SampledFrom(c.schemes).Draw(t, "scheme")))
			r.snapshot(r.State().LastVolume, "a")
			// One state is written out at once, and again at the end.
			var early Dump
			var text []byte
			at := rapid.IntRange(0, c.steps-1).Draw(t, "dump")
			for step := range c.steps {
				if step == at {
					early = r.Dump()
					text = r.written(early)
				}
				choices := c.pick(dice{t, r, r.State()})
				// Mixed, since rapid favours small numbers.
				r.step(choices[ids.Mix(rapid.Uint64().Draw(t, "command"))%uint64(len(choices))])
			}
			if !bytes.Equal(r.written(early), text) {
				t.Fatalf("the state of step %d changed after it was published", at)
			}
			r.checkRoundTrip()
		}))
	}
}

// dice makes commands that are mostly, but not always, allowed.
type dice struct {
	t *rapid.T
	r *rig
	s *State
}

func oneOf[T any](d dice, choices ...T) T {
	return choices[rapid.IntRange(0, len(choices)-1).Draw(d.t, "choice")]
}

func (d dice) name() string { return oneOf(d, "a", "b", "c", "d", "e", "f", "g", "h") }

func (d dice) onVolumes() []Command {
	volumes := slices.Collect(d.s.AllVolumes())
	create := d.r.creationWith(d.name(), oneOf(d, append(d.schemes(), Scheme{Copies: 1})...))
	if len(volumes) == 0 {
		return []Command{create}
	}
	v := oneOf(d, volumes...)
	snap := Ref{v.ID, oneOf(d, slices.Collect(v.Views())...).Top()}
	who := oneOf(d, client("a"), client("b"), Client{ID: "tcp", Shared: true}, Client{ID: "errand", Errand: true})
	if v.Load != nil {
		who = client(v.Load.Client)
	}
	load, size := ClientID(fmt.Sprint("load", d.s.Epoch)), oneOf[int64](d, SectorSize, gib)
	clone := Clone{snap, []string{d.name(), fmt.Sprint("vm", d.s.Epoch)}[oneOf(d, 0, 1):], noon, create.Scheme, create.Homes}
	return []Command{
		create, BeginImport{create, load}, BeginRestore{snap, v.Generation, load},
		FinishLoad{v.ID, who.ID, size, oneOf(d, nil, &Label{Name: d.name()})}, AbortLoad{v.ID, who.ID},
		RenameVolume{v.ID, d.name()}, ResizeVolume{v.ID, size, v.Size, v.Generation}, DeleteVolume{v.ID}, DeleteVolume{v.ID},
		d.r.freezing(v.ID, d.name()), d.r.freezing(v.ID, d.name()), d.r.freezing(v.ID, d.name()), Resume{v.Pause()},
		clone, clone, clone, DeleteSnapshot{snap}, DeleteSnapshot{snap}, Rollback{snap}, Flatten{v.ID, snap.Layer},
		d.r.claiming(v.ID, who, 1), Release{v.ID, v.Generation, oneOf(d, Closed, Left, Lapsed, Revoked)},
		Release{v.ID, v.Generation, Closed}, Settle{v.ID, v.Generation}, Settle{v.ID, v.Generation},
	}
}

func (d dice) schemes() (schemes []Scheme) {
	for _, id := range slices.Sorted(maps.Keys(d.s.Policies)) {
		schemes = append(schemes, d.s.Policies[id].Scheme)
	}
	return schemes
}

func (d dice) onDisks() []Command {
	nodes, disks := slices.Sorted(maps.Keys(d.s.Nodes)), slices.Sorted(maps.Keys(d.s.Disks))
	node, disk := oneOf(d, nodes...), oneOf(d, append(disks, 99)...)
	scheme := d.schemes()[0]
	// A few groups stand for all, and no volume need have reached them.
	groups, epochs := []ids.Group{}, map[ids.Group]ids.Epoch{}
	for n := range 3 {
		id := ids.NewGroup(scheme.ID(), n)
		groups, epochs[id] = append(groups, id), d.s.Group(id).Epoch
	}
	group := oneOf(d, groups...)
	home := rapid.Permutation(disks).Draw(d.t, "home")[:min(scheme.Width(), len(disks))]
	place := Place{map[ids.Group][]ids.Disk{group: home}}
	member := oneOf(d, d.s.Group(group).Home...)
	promote := Promote{Disk: member, Groups: epochs}
	return []Command{
		AddNode{nodeNamed(fmt.Sprint("n", d.s.LastNode+1))}, announce(node), announce(node),
		SetMode{Node: node, Mode: oneOf(d, Active, Draining, Maintenance)},
		RemoveNode{unleased, node}, RemoveDisk{unleased, disk}, Recover{unleased, nil, []ids.Disk{disk}},
		down(disk), down(member), Eject{Unleased: unleased, Surplus: disks}, Abandon{disks}, Revive{nodes, disks}, Revive{nodes, disks},
		place, place, Join{member, groups}, Join{member, groups}, Join{member, groups}, Leave{member, groups},
		promote, promote, promote, d.r.claiming(1, client("a"), node),
	}
}
