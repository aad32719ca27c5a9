package schedule

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// inspectEvery is how often a disaster looks at what the disks hold. It is shorter
// than the collector's pause, and than the time that it takes to miss a node.
const inspectEvery = 400 * time.Millisecond

// disaster is a schedule whose faults last, pile up and may destroy data. It does
// one thing at a time, and so knows what every disk holds. From that it knows which
// requests must be served, and which losses are not Kelpie's doing.
type disaster struct {
	*sim.Cluster
	dice
	tally *Tally

	scheme       catalog.Scheme
	rebuildAfter time.Duration
	volume       *catalog.Volume
	stripes      []*stripe
	hosts        []*host
	// state is the last catalog that a leader was seen to have.
	state *catalog.State
	guest *sim.Volume
	at    *host // Where the guest runs.

	// undecided has the objects whose last write got no answer.
	undecided map[ids.Index]bool
	// wasWhole has the objects whose groups were in sync and up at the last inspection.
	wasWhole map[ids.Index]bool
	// rewound is set from a restore of state directories until the next recovery.
	rewound     bool
	everRewound bool
	// amnesia is set once the cluster may have forgotten that it ever had some data.
	amnesia bool
	volumes int // How many others were made.
}

// host is a node with one disk.
type host struct {
	*sim.Node
	id   ids.Node
	disk ids.Disk
	// held is what the disk had when its store was last open.
	held     []holding
	gone     bool // The node never runs again.
	diskGone bool
	wentBack bool // Its disk was restored from the backup.
	backup   *backup
}

func (h *host) serving() bool { return h.Running() && !h.diskGone }

func runDisaster(t *testing.T, seed uint64, coded bool, tally *Tally) {
	d := newDice(seed)
	scheme := catalog.Scheme{Copies: pick(d, []int{2, 2, 3, 3, 3})}
	nodes, racks := pick(d, []int{3, 4, 5, 5}), 0
	if coded {
		scheme = pick(d, codes)
		scheme.Cauchy, nodes = d.oneIn(2), min(scheme.Width()+d.between(0, 2), mostNodes)
		tally.add("schedules with a code: " + scheme.String())
	}
	if nodes > scheme.Width() && d.oneIn(4) {
		racks = d.between(max(scheme.Width(), 3), nodes)
	}
	sim.Run(t, nodes, func(c *sim.Cluster) {
		s := &disaster{
			Cluster: c, dice: d, tally: tally, scheme: scheme,
			undecided: map[ids.Index]bool{}, wasWhole: map[ids.Index]bool{},
		}
		s.prepare()
		for range d.between(6, 16) {
			s.takeStep()
		}
		s.rebuild()
	}, append(commonOptions(seed), sim.Racks(racks), sim.Groups(4))...)
}

func (s *disaster) prepare() {
	s.rebuildAfter = pick(s.dice, []time.Duration{time.Second, 2 * time.Second, 2 * time.Second, 5 * time.Minute})
	// A few bytes a second stand for a rebuild that takes hours.
	rate := pick(s.dice, []int64{0, 256})
	s.Tracef("a disaster for %v, with rebuild-after %v and recovery-rate %d", s.scheme, s.rebuildAfter, rate)
	_, err := s.Admin().Set(s.Patiently(), api.SettingsChange{RebuildAfterSeconds: new(s.rebuildAfter.Seconds()), RecoveryRate: &rate})
	s.OK(err)

	const objects = 4
	s.CreateWith("a", objects*ids.ObjectSize, s.scheme)
	s.state = s.State()
	s.volume = s.state.Volume(s.Ref("a").Volume)
	s.stripes = newStripes(s.scheme, objects)
	for _, n := range s.Nodes() {
		s.addHost(n)
	}
	early := s.between(0, len(s.stripes))
	for i, st := range s.stripes {
		if i == early {
			s.backUp()
		}
		if !s.oneIn(6) {
			s.write(st)
		}
	}
}

func (s *disaster) addHost(n *sim.Node) {
	s.hosts = append(s.hosts, &host{Node: n, id: n.Parts().Self, disk: n.Parts().Stores[0].Label().Disk})
}

func (s *disaster) hostsThat(match func(*host) bool) []*host {
	return slices.DeleteFunc(slices.Clone(s.hosts), func(h *host) bool { return h.gone || !match(h) })
}

func (s *disaster) running() []*host {
	return s.hostsThat(func(h *host) bool { return h.Parts() != nil })
}

func (s *disaster) group(object ids.Index) *catalog.Group {
	return s.state.Group(s.volume.Group(object))
}

// inSync returns the running hosts that the catalog has in sync for an object.
func (s *disaster) inSync(object ids.Index) []*host {
	return s.hostsThat(func(h *host) bool {
		return h.serving() && !s.withheld(h) && slices.Contains(s.group(object).InSync, h.disk)
	})
}

// whole reports whether the catalog has all of an object's homes in sync and up.
func (s *disaster) whole(object ids.Index) bool {
	g := s.group(object)
	return !slices.ContainsFunc(g.Home, func(d ids.Disk) bool { return !slices.Contains(g.InSync, d) || !s.state.Up(d) })
}

// newestOn returns the newest version of a stripe that some hosts could supply.
func (s *disaster) newestOn(hosts []*host, st *stripe) version {
	return st.newestIn(s.heldOn(hosts, st), s.scheme.Needed(), func(a, b holding) bool { return a.stored == b.stored })
}

// heldOn returns the blocks of a stripe on some hosts. Any copy counts. A shard counts only
// where the catalog has it, in sync or with a former holder: a recovery asks for no others.
func (s *disaster) heldOn(hosts []*host, st *stripe) (blocks []holding) {
	g := s.group(st.object)
	for _, h := range hosts {
		for _, held := range h.held {
			if held.stripe == st && !h.diskGone && (!g.Coded || onRecord(g, h.disk, held.shard)) {
				blocks = append(blocks, held)
			}
		}
	}
	return blocks
}

// anywhere returns the blocks of a stripe on the surviving disks, on record or not.
func (s *disaster) anywhere(st *stripe) (blocks []holding) {
	for _, h := range s.hostsThat(func(h *host) bool { return !h.diskGone }) {
		for _, held := range h.held {
			if held.stripe == st {
				blocks = append(blocks, held)
			}
		}
	}
	return blocks
}

func onRecord(g *catalog.Group, disk ids.Disk, shard ids.Shard) bool {
	if slices.Contains(g.InSync, disk) {
		return g.ShardOf(disk) == shard
	}
	return slices.ContainsFunc(g.Left, func(d catalog.Departure) bool { return d.Disk == disk && d.Shard == shard })
}

func (s *disaster) survivors() []*host { return s.hostsThat(func(*host) bool { return true }) }

// look notes the catalog, and what the open stores hold.
func (s *disaster) look() {
	synctest.Wait()
	if n := s.Leading(); n != nil && n.Parts().Catalog.State().Epoch >= s.state.Epoch {
		before := s.state
		s.state = n.Parts().Catalog.State()
		s.traceGroups(before)
	}
	for _, h := range s.running() {
		if st := s.Store(h.disk); st != nil && !h.diskGone && st.Err() == nil {
			before := h.held
			h.held = holdingsOf(st, s.volume.ID, s.stripes)
			s.traceLosses(h, before)
		}
	}
}

// inspect fails if Kelpie has deleted the last copy of anything.
func (s *disaster) inspect() {
	s.look()
	s.tally.operation("inspection of all disks")
	for _, st := range s.stripes {
		newest := s.newestOn(s.survivors(), st)
		if newest >= st.surviving {
			st.surviving = newest
			continue
		}
		switch {
		case s.scheme.Coded() && s.undecided[st.object]:
			// The version before an unanswered write may be in the shards' undos.
		case st.rotted && st.surviving < st.acknowledged:
			// The version that replaced this one has rotted, and is now known to be lost.
			st.surviving = newest
		case st.rotted && st.newestIn(s.anywhere(st), s.scheme.Needed(), nil) >= st.surviving:
			// Nothing was deleted. A write to another stripe has left some shards behind, or
			// a disk has come in sync with another shard than it had.
			st.surviving = newest
		case st.unprovable || st.forfeit:
			st.surviving = newest
		case st.rotted && s.justRemoved():
			// The removal counted on a block whose rot nobody had seen.
			st.surviving = newest
		case s.wasWhole[st.object] || s.whole(st.object):
			// A whole group is evidence enough to drop a former copy, even if its disks
			// have just died or rotted unnoticed. It is none to drop one of its own.
			if !st.rotted && !s.lostMember(st.object) {
				s.Fatalf("version %d of %v was deleted from a whole group\n%s", st.surviving, st, s.describe(st))
			}
			st.surviving = newest
		default:
			s.Fatalf("the last copy of version %d of %v was deleted\n%s", st.surviving, st, s.describe(st))
		}
	}
	for _, st := range s.stripes {
		s.wasWhole[st.object] = s.whole(st.object)
		needsOlderShards := s.scheme.Coded() && st.doubted
		st.unprovable = st.rotted && s.undecided[st.object] || (st.rotted || needsOlderShards) && s.onlyInOutdatedCopies(st)
	}
}

// onlyInOutdatedCopies reports whether a stripe would not survive without the disks that
// are out of sync and have missed a write to its object.
func (s *disaster) onlyInOutdatedCopies(st *stripe) bool {
	var latest ids.Version
	for _, h := range s.hosts {
		for _, held := range h.held {
			if held.stripe.object == st.object {
				latest = latest.Max(held.stored)
			}
		}
	}
	current := s.hostsThat(func(h *host) bool {
		upToDate := func(held holding) bool { return held.stripe == st && held.stored == latest }
		return slices.Contains(s.group(st.object).InSync, h.disk) || slices.ContainsFunc(h.held, upToDate)
	})
	return s.newestOn(current, st) < st.surviving
}

// justRemoved reports whether the catalog has dropped a node that is not yet written off.
func (s *disaster) justRemoved() bool {
	return slices.ContainsFunc(s.survivors(), func(h *host) bool {
		_, member := s.state.Nodes[h.id]
		return !member
	})
}

// lostMember reports whether one of an object's homes has been destroyed.
func (s *disaster) lostMember(object ids.Index) bool {
	return slices.ContainsFunc(s.hosts, func(h *host) bool {
		return (h.gone || h.diskGone) && slices.Contains(s.group(object).Home, h.disk)
	})
}

// writeOff accepts what a fault has just destroyed.
func (s *disaster) writeOff() {
	for _, st := range s.stripes {
		st.surviving = s.newestOn(s.survivors(), st)
	}
}

// pass lets time go by under inspection.
func (s *disaster) pass(d time.Duration) {
	for ; d > 0; d -= inspectEvery {
		time.Sleep(min(d, inspectEvery))
		s.inspect()
	}
}

// within runs a call for at most some time under inspection, and reports whether it ended
// by itself. It calls waiting, if that is not nil, with each inspection.
func (s *disaster) within(limit time.Duration, call func(context.Context) error, waiting func()) (ended bool, err error) {
	ctx, cancel := context.WithTimeout(s.Context(), limit)
	defer cancel()
	result := make(chan error, 1)
	go func() { result <- call(ctx) }()
	for {
		select {
		case err := <-result:
			return err == nil || ctx.Err() == nil, err
		case <-time.After(inspectEvery):
		}
		s.inspect()
		if waiting != nil && len(result) == 0 {
			waiting()
		}
	}
}

// await is Cluster.Await under inspection.
func (s *disaster) await(what string, done func() bool) {
	s.Await(what, func() bool {
		s.inspect()
		return done()
	})
}
