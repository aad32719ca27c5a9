package steward

import (
	"fmt"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

// event is one thing that may happen to a world. Its function reports whether it could.
type event struct {
	name   string
	disk   ids.Disk // It is 0 if the event concerns no one disk.
	happen func(*world, ids.Disk) bool
}

func (e event) String() string {
	if e.disk == 0 {
		return e.name
	}
	return fmt.Sprintf("%s %d", e.name, e.disk)
}

func once(name string, happen func(*world, ids.Disk) bool) []event {
	return []event{{name, 0, happen}}
}

func onEachDisk(name string, happen func(*world, ids.Disk) bool) (events []event) {
	for d := ids.Disk(1); d <= searchDisks; d++ {
		events = append(events, event{name, d, func(w *world, d ids.Disk) bool { return w.member(d) && happen(w, d) }})
	}
	return events
}

// faults are what guests, operators and bad luck do.
var faults = slices.Concat(
	once("write", (*world).write),
	onEachDisk("fail", (*world).fail),
	onEachDisk("return", (*world).comeBack),
	onEachDisk("leave", (*world).leave),
	onEachDisk("drain", (*world).drain),
	onEachDisk("remove", (*world).remove),
	once("recover", (*world).recover),
)

// duties are what the cluster does by itself.
var duties = slices.Concat(
	onEachDisk("eject", (*world).eject),
	onEachDisk("revive", (*world).revive),
	once("shed", (*world).shed),
	once("relieve", (*world).relieve),
	onEachDisk("abandon", (*world).abandon),
	once("place", (*world).place),
	onEachDisk("salvage", (*world).salvage),
	onEachDisk("promote", (*world).promote),
	onEachDisk("join", (*world).join),
	onEachDisk("discard", (*world).discard),
)

var (
	vouched   = catalog.Unleased{Term: searchTerm}
	firstSeen = time.Unix(0, 0)
	muchLater = firstSeen.Add(24 * time.Hour)
)

func (w *world) write(ids.Disk) bool {
	members := w.group().Members()
	if !w.state.TakesWrites(w.groupID()) || slices.ContainsFunc(members, func(d ids.Disk) bool { return !w.running(d) }) {
		return false
	}
	w.written++
	w.owed = w.written
	for _, d := range members {
		*w.held(d) = w.written
	}
	return true
}

func (w *world) fail(d ids.Disk) bool {
	was := w.disks[d].off
	w.disks[d].off = true
	return !was
}

func (w *world) comeBack(d ids.Disk) bool {
	was := w.disks[d].off
	w.disks[d].off = false
	return was
}

// leave is a catch-up that gives up.
func (w *world) leave(d ids.Disk) bool {
	return w.running(d) && slices.Contains(w.group().Joining, d) && w.commit(catalog.Leave{Disk: d, Groups: []ids.Group{w.groupID()}})
}

func (w *world) drain(d ids.Disk) bool {
	return w.group().Keeps(d) && w.commit(catalog.SetMode{Node: ids.Node(d), Mode: catalog.Draining})
}

func (w *world) remove(d ids.Disk) bool {
	if !w.commit(catalog.RemoveNode{Unleased: vouched, Node: ids.Node(d)}) {
		return false
	}
	w.disks[d] = modelDisk{}
	return true
}

// recover gives up what is off. Without a majority of the nodes it is never refused.
func (w *world) recover(ids.Disk) bool {
	c := giveUp(w.state, func(n ids.Node) bool { return w.running(ids.Disk(n)) })
	quorate := 2*len(c.Nodes) < len(w.state.Nodes)
	if quorate && !stranded(w.state, describe(w.state, c).Disks) {
		return false
	}
	survived := w.newest(w.running)
	// A code is owed no older version than the last, and a recovery calls back no stand-in's shard.
	if w.scheme.Coded() && w.newest(func(d ids.Disk) bool { return w.running(d) && !w.disks[d].standIn }) != w.owed {
		survived = 0
	}
	c.Unleased = vouched
	if !w.commit(c) {
		return false
	}
	for _, n := range c.Nodes {
		w.disks[n] = modelDisk{}
	}
	w.owed, w.recovered = survived, true
	return true
}

// recordOf returns what a leader that has just begun to watch a node knows of it.
func (w *world) recordOf(d ids.Disk) *record {
	r := newRecord(ids.Node(d))
	r.see(w.state, firstSeen)
	return r
}

func (w *world) eject(d ids.Disk) bool {
	if w.running(d) || !w.state.Up(d) {
		return false
	}
	r := w.recordOf(d)
	for range maxMisses {
		if e, needed := r.toEject(w.state, nil); needed {
			e.Unleased = vouched
			return w.commit(e)
		}
	}
	return false
}

func (w *world) revive(d ids.Disk) bool {
	if !w.running(d) || w.state.Up(d) {
		return false
	}
	r, n := w.recordOf(d), findNeeds(w.state)
	c := r.toRevive(n, r.question(w.state, n), &report{Epoch: w.state.Epoch}, muchLater)
	return len(c.Disks) > 0 && w.commit(c)
}

func (w *world) abandon(d ids.Disk) bool {
	if w.state.Up(d) || w.state.Disks[d].Abandoned {
		return false
	}
	disks := w.recordOf(d).toAbandon(w.state, findNeeds(w.state), muchLater)
	return len(disks) > 0 && w.commit(catalog.Abandon{Disks: disks})
}

func (w *world) shed(ids.Disk) bool {
	surplus := w.state.Surplus()
	return len(surplus) > 0 && w.commit(catalog.Eject{Unleased: vouched, Surplus: surplus})
}

func (w *world) relieve(ids.Disk) bool {
	c := PlanRelief(w.state, []ids.Group{w.groupID()})
	c.Unleased = vouched
	before := w.group()
	if len(c.Homes) == 0 || !w.commit(c) {
		return false
	}
	for _, d := range w.group().Joining {
		if !slices.Contains(before.Joining, d) && !before.HasLeft(d) {
			w.disks[d].standIn = true
		}
	}
	return true
}

// searchPlans has the moves for each set of disks and homes, which are slow to find.
var searchPlans = map[string]map[ids.Group][]ids.Disk{}

func (w *world) place(ids.Disk) bool {
	homes := [][]ids.Disk{w.group().Home}
	disks := usableDisks(w.state, w.scheme.Width(), homes)
	key := []byte{byte(w.scheme.ID())}
	for _, d := range homes[0] {
		key = append(key, byte(d))
	}
	for _, d := range disks {
		key = append(key, byte(d.ID))
	}
	moves, known := searchPlans[string(key)]
	if !known {
		moves = findMoves(w.scheme, disks, homes)
		searchPlans[string(key)] = moves
	}
	return len(moves) > 0 && w.commit(catalog.Place{Homes: moves})
}

// fetch makes a disk's copy or shard that of the in-sync disks, whatever it had before.
func (w *world) fetch(d ids.Disk) bool {
	g := w.group()
	reachable := func(d ids.Disk) bool { return w.running(d) && w.state.Up(d) }
	if !reachable(d) || !w.state.MayCatchUp(w.groupID(), d) {
		return false
	}
	source := slices.IndexFunc(g.InSync, reachable)
	sources := g.Worth(reachable)
	if source < 0 || sources < min(w.scheme.Needed(), g.Worth(catalog.AnyDisk)) {
		return false
	}
	version := *w.held(g.InSync[source])
	if sources < w.scheme.Needed() && *w.held(d) != version {
		version = 0 // Too few shards are left to make this one.
	}
	*w.held(d), w.disks[d].standIn = version, false
	return true
}

func (w *world) join(d ids.Disk) bool {
	return !slices.Contains(w.group().Joining, d) && w.fetch(d) && w.commit(catalog.Join{Disk: d, Groups: []ids.Group{w.groupID()}})
}

func (w *world) promote(d ids.Disk) bool {
	g := w.group()
	return slices.Contains(g.Joining, d) && w.fetch(d) &&
		w.commit(catalog.Promote{Disk: d, Groups: map[ids.Group]ids.Epoch{w.groupID(): g.Epoch}})
}

// salvage takes the newest copy from all other disks, once all of them answer.
func (w *world) salvage(d ids.Disk) bool {
	g := w.group()
	if !g.Salvaging || !slices.Contains(g.InSync, d) {
		return false
	}
	for other := range w.state.Disks {
		if !w.running(other) || !w.state.Up(other) {
			return false
		}
	}
	*w.held(d) = w.newest(w.running)
	return w.commit(catalog.Salvaged{Disk: d, Groups: map[ids.Group]ids.Epoch{w.groupID(): g.Epoch}})
}

func (w *world) discard(d ids.Disk) (discarded bool) {
	for shard, version := range w.disks[d].shards {
		if version != 0 && w.running(d) && w.state.MayDiscard(w.groupID(), d, ids.Shard(shard)) {
			w.disks[d].shards[shard], discarded = 0, true
		}
	}
	return discarded
}
