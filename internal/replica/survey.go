package replica

import (
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/store"
)

// MaxSurvey is the most objects that Existing covers at once. Their indexes fit
// in a message.
const MaxSurvey = 1 << 20

// Existing returns, in order, the objects from first up to end that may differ from
// their volume's snapshot since or, if that is 0, from zeros.
func (s *Service) Existing(ctx context.Context, ref catalog.Ref, since ids.Layer, first, end ids.Index) ([]ids.Index, error) {
	var mu sync.Mutex
	found := map[ids.Index]bool{}
	add := func(indexes []ids.Index) {
		mu.Lock()
		defer mu.Unlock()
		for _, i := range indexes {
			if first <= i && i < end {
				found[i] = true
			}
		}
	}
	// A write whose client has gone may still be on its way to the disks.
	if ref.Layer == 0 {
		add(s.writerOf(ref.Volume).busyObjects())
	}
	for {
		err := s.surveyView(ctx, surveyRequest{address: address{Volume: ref.Volume, Snapshot: ref.Layer, Index: first}, End: end, Since: since}, add)
		if err == nil {
			break
		} else if !again(err) {
			return nil, err
		}
	}
	mu.Lock()
	defer mu.Unlock()
	return slices.Sorted(maps.Keys(found)), nil
}

// surveyView surveys a volume or a snapshot, and then its origins. Two views of one
// volume differ only in their own layers.
func (s *Service) surveyView(ctx context.Context, q surveyRequest, found func([]ids.Index)) error {
	before := s.catalog.State().View(q.ref())
	if before == nil {
		return ErrDeleted
	}
	if err := s.survey(ctx, q, found); err != nil {
		return err
	}
	state := s.catalog.State()
	if after := state.View(q.ref()); after == nil || after.Origin != before.Origin {
		return errStale
	}
	found(unvouchedObjects(state, q.Volume, q.Index, q.End))
	if before.Origin.Volume == 0 || q.Since != 0 {
		return nil
	}
	q.Volume, q.Snapshot = before.Origin.Volume, before.Origin.Layer
	return fromOrigin(s.surveyView(ctx, q, found))
}

// unvouchedObjects returns the objects that may exist although no disk has them.
func unvouchedObjects(state *catalog.State, volume ids.Volume, first, end ids.Index) []ids.Index {
	v := state.Volume(volume)
	if v == nil {
		return nil
	}
	unvouched := map[ids.Group]bool{}
	for _, id := range groupsOf(v, first, end) {
		if volume <= state.Group(id).Unvouched {
			unvouched[id] = true
		}
	}
	return objectsIn(v, unvouched, first, end)
}

// groupSet is a premise that some groups of a volume are unchanged.
type groupSet struct {
	state  *catalog.State
	volume *catalog.Volume
	groups []ids.Group
	q      surveyRequest
}

func (g groupSet) since() *catalog.State { return g.state }

func (g groupSet) holdsIn(state *catalog.State) bool {
	return sameVolume(g.volume, g.q.Snapshot, state) && g.q.possibleIn(state) && maps.Equal(state.Disks, g.state.Disks) &&
		!slices.ContainsFunc(g.groups, func(id ids.Group) bool { return state.Group(id).Epoch > g.state.Epoch })
}

// mustAssume reports whether a survey should take every object of a group to exist, rather
// than wait for a disk that is down. A read of the object then decides, and waits only if it
// must. Settling cannot do that: it would write to them all.
func (g groupSet) mustAssume(id ids.Group) bool {
	group := g.state.Group(id)
	someDown := slices.ContainsFunc(g.mustAsk(group), func(d ids.Disk) bool { return !g.state.Up(d) })
	return !g.q.Unsettled && (someDown || group.Salvaging)
}

// mustAsk returns the members whose answers a survey needs. Each in-sync disk has all of a
// snapshot, so there those that are up will do.
func (g groupSet) mustAsk(group *catalog.Group) []ids.Disk {
	if g.q.Snapshot == 0 {
		return group.Members()
	}
	up := slices.DeleteFunc(slices.Clone(group.InSync), func(d ids.Disk) bool { return !g.state.Up(d) })
	if len(up) == 0 {
		return group.InSync
	}
	return up
}

// objectsIn returns those of a volume's objects from first up to end that lie in some groups.
func objectsIn(v *catalog.Volume, groups map[ids.Group]bool, first, end ids.Index) (indexes []ids.Index) {
	for i := first; len(groups) > 0 && i < end; i++ {
		if groups[v.Group(i)] {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// possibleIn reports whether all that a survey names still exists.
func (q surveyRequest) possibleIn(state *catalog.State) bool {
	v := state.Volume(q.Volume)
	return v != nil && (q.Snapshot == 0 || v.Snapshot(q.Snapshot) != nil) && (q.Since == 0 || v.Snapshot(q.Since) != nil)
}

// groupsOf returns the groups of a volume's objects from first up to end.
func groupsOf(v *catalog.Volume, first, end ids.Index) []ids.Group {
	var groups []ids.Group
	// Any run this long holds one that visits every group.
	for i := first; i < min(end, first+2*ids.Index(v.GroupCount())); i++ {
		groups = append(groups, v.Group(i))
	}
	slices.Sort(groups)
	return slices.Compact(groups)
}

// survey asks every member of every group that q covers. It passes on their
// answers as they come, so that a group which must wait holds up no other.
func (s *Service) survey(ctx context.Context, q surveyRequest, found func([]ids.Index)) error {
	on := groupSet{q: q}
	for {
		on.state = s.catalog.State()
		if on.volume = on.state.Volume(q.Volume); !q.possibleIn(on.state) {
			return ErrDeleted
		}
		if on.groups == nil {
			on.groups = groupsOf(on.volume, q.Index, q.End)
		}
		q.Epoch, q.Generation = on.state.Epoch, on.volume.Generation
		assumed := map[ids.Group]bool{}
		for _, id := range on.groups {
			if on.mustAssume(id) {
				assumed[id] = true
			}
		}
		found(objectsIn(on.volume, assumed, q.Index, q.End))
		on.groups = slices.DeleteFunc(on.groups, func(id ids.Group) bool { return assumed[id] })
		answered, err := s.surveyOnce(ctx, on, q, found)
		if err != nil {
			return err
		}
		now := s.catalog.State()
		on.groups = slices.DeleteFunc(on.groups, func(id ids.Group) bool {
			g := now.Group(id)
			return g != nil && g.Epoch <= on.state.Epoch &&
				!slices.ContainsFunc(on.mustAsk(g), func(d ids.Disk) bool { return !answered[d] })
		})
		if len(on.groups) == 0 && q.possibleIn(now) {
			return nil
		}
	}
}

// surveyOnce returns the disks that answered. This node's catalog is by then as
// new as theirs, so it shows the groups for which an answer is out of date.
func (s *Service) surveyOnce(ctx context.Context, on groupSet, q surveyRequest, found func([]ids.Index)) (map[ids.Disk]bool, error) {
	members := map[ids.Disk]bool{}
	for _, id := range on.groups {
		for _, disk := range on.mustAsk(on.state.Group(id)) {
			members[disk] = true
		}
	}
	var mu sync.Mutex
	answered := map[ids.Disk]bool{}
	_, err := gather(ctx, s.peers, on, slices.Sorted(maps.Keys(members)), func(ctx context.Context, disk ids.Disk) (nothing, error) {
		r, err := opSurvey.ask(ctx, s.peers, disk, q)
		if err == nil {
			_, err = s.catalog.Await(ctx, r.Epoch)
		}
		if err == nil {
			found(r.Indexes)
			mu.Lock()
			defer mu.Unlock()
			answered[disk] = true
		}
		return nothing{}, err
	})
	if err != nil && !again(err) {
		return nil, err
	}
	mu.Lock()
	defer mu.Unlock()
	return maps.Clone(answered), nil
}

// survey lists objects once every write of an older generation has finished.
func (d *Disk) survey(ctx context.Context, q surveyRequest) (surveyReply, error) {
	if err := d.reach(ctx, q.Epoch); err != nil {
		return surveyReply{}, err
	}
	state := d.state()
	v := state.Volume(q.Volume)
	if !q.possibleIn(state) || !q.goodFor(v) {
		return surveyReply{}, errStale
	}
	if q.Unsettled && slices.ContainsFunc(state.Policies[v.Policy].Groups, d.salvages) {
		return surveyReply{}, errStale
	}
	err := d.locks.drain(ctx, func(key store.Key) bool { return key.Volume == v.ID && q.Index <= key.Index && key.Index < q.End })
	if err != nil {
		return surveyReply{}, err
	}
	keys := d.surveyed(state, v, q)
	if q.Snapshot != 0 || q.Since != 0 {
		keys = slices.DeleteFunc(keys, func(key store.Key) bool { return !q.concerns(v, d.store.Stat(key).Layers) })
	}
	state = d.state()
	r := surveyReply{Epoch: state.Epoch}
	for _, key := range keys {
		if g := state.Group(key.Group); g != nil && d.member(g) && q.Index <= key.Index && key.Index < q.End {
			r.Indexes = append(r.Indexes, key.Index)
		}
	}
	return r, d.store.Err()
}

func (d *Disk) surveyed(state *catalog.State, v *catalog.Volume, q surveyRequest) (keys []store.Key) {
	if q.Unsettled {
		return slices.DeleteFunc(d.store.Unsettled(v.ID), func(key store.Key) bool {
			written := d.store.Stat(key).Version.Generation
			return written <= v.Settled || written >= v.Generation
		})
	}
	if q.End-q.Index > ids.GroupsPerPolicy {
		return d.store.Keys(v.ID)
	}
	for i := q.Index; i < q.End; i++ {
		if key := (store.Key{Volume: v.ID, Group: v.Group(i), Index: i, Shard: state.Group(v.Group(i)).ShardOf(d.id)}); !d.store.Stat(key).Version.IsZero() {
			keys = append(keys, key)
		}
	}
	return keys
}

// concerns reports whether any of an object's layers is in one of the survey's two
// views and not in the other.
func (q surveyRequest) concerns(v *catalog.Volume, layers []store.LayerInfo) bool {
	now, old := v.Chain, catalog.Chain(nil)
	if q.Snapshot != 0 {
		now = v.Snapshot(q.Snapshot).Chain
	}
	if q.Since != 0 {
		old = v.Snapshot(q.Since).Chain
	}
	return slices.ContainsFunc(layers, func(l store.LayerInfo) bool {
		return now.Has(l.ID) != old.Has(l.ID) || q.Snapshot == 0 && l.ID > v.Top()
	})
}
