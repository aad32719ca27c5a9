package catalog

import (
	"bytes"
	"maps"
	"reflect"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
)

// step applies a command, and checks all that must hold whatever it was.
func (r *rig) step(c Command) {
	before := r.State()
	frozen := describeVolumes(before)
	err := r.try(c)
	after := r.State()
	holds := func(ok bool, what string) {
		if !ok {
			r.Fatalf("after %T at epoch %d: it is not true that %s", c, before.Epoch, what)
		}
	}
	holds(reflect.DeepEqual(describeVolumes(before), frozen), "a published volume never changes")
	if err != nil {
		holds(after == before, "a refusal changes nothing")
		return
	}
	holds(after.Epoch == before.Epoch+1, "a command raises the epoch by one")
	_, recovered := c.(Recover)
	checkGroups(holds, before, after, recovered)
	checkIndexes(holds, after)
	checkOrigins(holds, after)
	checkIDs(holds, before, after)
	for v := range before.AllVolumes() {
		checkFate(holds, c, v, after)
	}
}

type assertion func(ok bool, what string)

// describeVolumes returns copies that share nothing with the state.
func describeVolumes(s *State) (copies []any) {
	for v := range s.AllVolumes() {
		copies = append(copies, *v, slices.Clone(v.Chain), slices.Clone(v.Displaced))
		for _, snap := range v.Snapshots {
			copies = append(copies, *snap, slices.Clone(snap.Chain))
		}
	}
	return copies
}

func checkGroups(holds assertion, before, after *State, recovered bool) {
	for policy, p := range after.Policies {
		old := before.Policies[policy]
		if old != nil && &old.Groups[0] == &p.Groups[0] {
			continue
		}
		for n, g := range p.Groups {
			members := slices.Sorted(slices.Values(g.Members()))
			holds(len(g.InSync) > 0, "every group has a disk in sync")
			holds(len(members) == len(slices.Compact(members)), "a disk is a member once")
			holds(!slices.ContainsFunc(members, func(d ids.Disk) bool { return after.Disks[d].ID == 0 }), "members exist")
			holds(count(g.Joining, after.Up) == len(g.Joining), "joining disks are up")
			if old == nil {
				holds(g.Worth(AnyDisk) >= p.Minimum(), "a new group has its minimum")
				continue
			}
			was := old.Groups[n]
			holds(g.sameMembers(was) || g.Epoch == after.Epoch, "a change of members raises the group's epoch")
			holds(recovered || g.Worth(AnyDisk) >= min(p.Minimum(), was.Worth(AnyDisk)), "only Recover goes under the minimum")
			for _, d := range g.InSync {
				holds(slices.Contains(was.Members(), d) || recovered && g.Unvouched == after.LastVolume, "a disk joins before it is in sync")
			}
			holds(g.Worth(AnyDisk) >= p.Needed() || g.Unvouched != 0, "a group with too few shards is unvouched")
			checkShards(holds, was, g)
		}
	}
}

func checkShards(holds assertion, was, g *Group) {
	for _, d := range g.Members() {
		holds(!slices.Contains(was.Members(), d) || g.ShardOf(d) == was.ShardOf(d), "a member keeps its shard")
	}
	for _, d := range g.Joining {
		holds(slices.Contains(g.Home, d), "a joining disk is home")
	}
	for d := range g.Former {
		holds(g.Coded && slices.Contains(g.InSync, d) && !slices.Contains(g.Home, d), "Former has only in-sync disks that are not home")
	}
}

func checkIndexes(holds assertion, s *State) {
	var named, unsettled, loading []string
	users := map[ids.Policy]int{}
	for v := range s.AllVolumes() {
		users[v.Policy]++
		if !v.Deleted && (v.Load == nil || v.Load.Base != 0) {
			found, err := s.VolumeNamed(v.Name)
			holds(err == nil && found == v, "a name leads to its volume")
			named = append(named, v.Name)
		}
		if v.Settled < v.Generation {
			unsettled = append(unsettled, v.Name)
		}
		if v.Load != nil {
			loading = append(loading, v.Name)
			holds(v.Load.Base == 0 || v.Snapshot(v.Load.Base) != nil, "a restore keeps its base")
		}
		holds(v.Writer == nil || v.Settled < v.Generation && !v.Deleted && s.Nodes[v.Writer.Node].ID != 0, "a writer has a volume and a node")
	}
	slices.Sort(named)
	holds(slices.Equal(named, names(s.Volumes())), "Volumes lists those with names")
	holds(slices.Equal(unsettled, names(s.Unsettled())) && slices.Equal(loading, names(s.Loading())), "Unsettled and Loading are complete")
	holds(maps.EqualFunc(users, s.Policies, func(n int, p *Policy) bool { return p.Volumes == n }), "a policy counts its volumes")
}

// checkOrigins marks what users can read, and expects to find nothing else.
func checkOrigins(holds assertion, s *State) {
	holders, reached := map[Ref]int{}, map[*View]bool{}
	for v := range s.AllVolumes() {
		holds(len(slices.Collect(v.Views())) > 0, "a volume with no view is dropped")
		for view := range v.Views() {
			holders[view.Origin]++
			if snap := v.Snapshot(view.Top()); snap != nil && snap.Deleted {
				continue
			}
			holds(!v.Deleted, "a deleted volume's snapshots are deleted")
			for reached[view] = true; view.Origin != (Ref{}); reached[view] = true {
				view = s.View(view.Origin)
				holds(view != nil, "nothing reachable goes")
			}
		}
	}
	for v := range s.AllVolumes() {
		for _, snap := range v.Snapshots {
			holds(reached[&snap.View], "nothing unreachable stays")
			holds(snap.Holders == holders[Ref{v.ID, snap.Top()}], "Holders counts the views with that origin")
		}
	}
}

func checkIDs(holds assertion, before, after *State) {
	holds(after.LastNode >= before.LastNode && after.LastVolume >= before.LastVolume && after.LastLayer >= before.LastLayer, "counters only rise")
	for id := range after.Nodes {
		holds(before.Nodes[id].ID != 0 || id > before.LastNode && id <= after.LastNode, "a new node has a new id")
	}
	tops := map[ids.Layer]bool{}
	for v := range after.AllVolumes() {
		was := before.Volume(v.ID)
		holds(was != nil || v.ID > before.LastVolume && v.ID <= after.LastVolume, "a new volume has a new id")
		holds(was != nil && was.Top() == v.Top() || v.Top() > before.LastLayer, "a new top layer has a new id")
		last := ids.Layer(0)
		for view := range v.Views() {
			holds(view.Top() > last && view.Top() <= after.LastLayer && !tops[view.Top()], "views have distinct tops, in order")
			holds(v.Layered || view == &v.View && view.Origin == (Ref{}), "a volume with anything under it is Layered")
			last, tops[view.Top()] = view.Top(), true
		}
	}
}

// checkFate checks what a command did to a volume that was there before it.
func checkFate(holds assertion, c Command, was *Volume, after *State) {
	now := after.Volume(was.ID)
	abort, _ := c.(AbortLoad)
	deletion, _ := c.(DeleteVolume)
	pruning, _ := c.(DeleteSnapshot)
	doomed := was.Deleted || deletion.Volume == was.ID || abort.Volume == was.ID && was.Load.Base == 0
	holds(doomed == (now == nil || now.Deleted), "a volume is deleted when asked, and only then")
	if now == nil {
		return
	}
	holds(now.Generation >= was.Generation && now.Settled >= was.Settled && now.Turn >= was.Turn, "a volume's counters only rise")
	holds(now.Writer == nil || now.Writer == was.Writer || now.Generation > was.Generation, "a new writer has a new generation")
	holds(now.Deleted || now.Chain.Has(was.Top()) || now.Pruned == after.Epoch, "dropping a top layer sets Pruned")
	for _, old := range was.Snapshots {
		snap := now.Snapshot(old.Top())
		gone := doomed || old.Deleted || pruning.Snapshot == Ref{was.ID, old.Top()}
		holds(gone == (snap == nil || snap.Deleted), "a snapshot is deleted when asked, and only then")
		holds(snap != nil || now.Pruned == after.Epoch, "dropping a snapshot sets Pruned")
		holds(snap == nil || snap.Label == old.Label && reflect.DeepEqual(snap.View, old.View), "a snapshot never changes")
	}
}

func (r *rig) checkRoundTrip() {
	text, restored := r.written(r.Dump()), New()
	r.must(restored.Restore(bytes.NewReader(text)))
	holds := func(ok bool, what string) {
		if !ok {
			r.Fatalf("after Restore: it is not true that %s", what)
		}
	}
	holds(bytes.Equal(r.written(restored.Dump()), text), "the dump is the same")
	holds(equal(reflect.ValueOf(slices.Collect(r.State().AllVolumes())), reflect.ValueOf(slices.Collect(restored.State().AllVolumes()))) &&
		equal(reflect.ValueOf(r.State()), reflect.ValueOf(restored.State())), "the state is the same")
	checkIndexes(holds, restored.State())
}

// equal compares exported fields, and takes an empty slice for a nil one. It would
// see a field that a dump leaves out.
func equal(a, b reflect.Value) bool {
	same := true
	switch a.Kind() {
	case reflect.Pointer:
		return a.IsNil() == b.IsNil() && (a.IsNil() || equal(a.Elem(), b.Elem()))
	case reflect.Struct:
		for i := range a.NumField() {
			same = same && (!a.Type().Field(i).IsExported() || equal(a.Field(i), b.Field(i)))
		}
	case reflect.Slice:
		same = a.Len() == b.Len()
		for i := 0; same && i < a.Len(); i++ {
			same = equal(a.Index(i), b.Index(i))
		}
	case reflect.Map:
		same = a.Len() == b.Len()
		for key, value := range a.Seq2() {
			same = same && b.MapIndex(key).IsValid() && equal(value, b.MapIndex(key))
		}
	default:
		return a.Equal(b)
	}
	return same
}
