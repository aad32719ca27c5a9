package schedule

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
)

// step is one event of a disaster. It reports whether it found anything to do.
type step struct {
	name   string
	weight int
	take   func(*disaster) bool
}

var steps = []step{
	{"node switched off", 8, (*disaster).switchOff},
	{"node switched on", 7, (*disaster).switchOn},
	{"node destroyed", 3, (*disaster).destroyNode},
	{"disk destroyed", 3, (*disaster).destroyDisk},
	{"rot on a survivor", 5, (*disaster).rot},
	{"wait past rebuild-after", 3, (*disaster).outlast},
	{"backup of all nodes", 1, (*disaster).backUp},
	{"restore of a disk", 2, (*disaster).restoreDisk},
	{"restore of state directories", 2, (*disaster).restoreDirectories},
	{"cluster recover", 4, (*disaster).recoverCluster},
	{"drain", 1, (*disaster).drain},
	{"removal", 2, (*disaster).remove},
	{"scrub", 2, (*disaster).scrub},
	{"new volume", 1, (*disaster).createVolume},
}

// takeStep draws steps until one applies. Then some time passes, and the guest works.
func (s *disaster) takeStep() {
	for {
		next := pickWeighted(s.dice, steps, func(st step) int { return st.weight })
		s.inspect()
		if next.take(s) {
			s.Tracef("STEP: %s", next.name)
			s.tally.fault("in a disaster, " + next.name)
			break
		}
	}
	s.pass(s.lapse(20*time.Millisecond, 4*time.Second))
	if s.oneIn(4) {
		s.moveGuest()
	}
	for range s.between(0, 3) {
		pick(s.dice, []func(*stripe){s.write, s.read})(pick(s.dice, s.stripes))
	}
}

// victim returns a running host, unless too few would be left for anything to happen.
func (s *disaster) victim() *host {
	running := s.running()
	if len(running) <= 1 || len(running) <= (len(s.survivors())+1)/2 && !s.oneIn(3) {
		return nil
	}
	return pick(s.dice, running)
}

func (s *disaster) switchOff() bool {
	h := s.victim()
	if h != nil {
		pick(s.dice, []func(string){s.Stop, s.Kill, s.PowerOff})(h.Name)
	}
	return h != nil
}

func (s *disaster) switchOn() bool {
	h := pick(s.dice, s.hostsThat(func(h *host) bool { return !h.Running() }))
	if h != nil {
		s.PowerOn(h.Name)
	}
	return h != nil
}

// sparesADisk reports whether a disk would be left after one more is destroyed.
func (s *disaster) sparesADisk() bool {
	return len(s.hostsThat(func(h *host) bool { return !h.diskGone })) > max(2, s.scheme.Needed()-1)
}

func (s *disaster) destroyNode() bool {
	h := s.victim()
	if h == nil || !s.sparesADisk() {
		return false
	}
	s.PowerOff(h.Name)
	h.gone = true
	s.writeOff()
	return true
}

func (s *disaster) destroyDisk() bool {
	h := pick(s.dice, s.hostsThat((*host).serving))
	if h == nil || !s.sparesADisk() {
		return false
	}
	s.Tracef("the disk of %s dies", h.Name)
	h.Disks[0].Fail(true)
	h.diskGone = true
	s.writeOff()
	return true
}

// rot damages a block in the group that has the fewest copies running.
func (s *disaster) rot() bool {
	st := pick(s.dice, s.stripes)
	for _, other := range s.stripes {
		if running := len(s.inSync(other.object)); running > 0 && running < len(s.inSync(st.object)) {
			st = other
		}
	}
	h := pick(s.dice, s.inSync(st.object))
	if h == nil || s.Store(h.disk) == nil || s.Store(h.disk).Checkpoint() != nil {
		return false
	}
	i := slices.IndexFunc(h.held, func(held holding) bool { return held.stripe == st })
	if i < 0 || h.Disks[0].Rot(st.writes[h.held[i].version].shards[h.held[i].shard]) == 0 {
		return false
	}
	s.Tracef("%v rots on %s", st, h.Name)
	st.rotted = true
	s.look()
	s.writeOff()
	return true
}

func (s *disaster) outlast() bool {
	const toMissANode = 4 * time.Second
	if s.rebuildAfter > time.Minute || len(s.hostsThat((*host).serving)) == len(s.hosts) {
		return false
	}
	s.pass(toMissANode + s.rebuildAfter)
	return true
}

// command runs an operator's command on a host, under inspection.
func (s *disaster) command(h *host, what string, limit time.Duration, run func(context.Context, *node.Parts) error) error {
	_, err := s.within(limit, func(ctx context.Context) error { return h.Do(ctx, run) }, nil)
	s.Tracef("%s has tried to %s: error %q", h.Name, what, fmt.Sprint(err))
	return err
}

// recoverCluster tries one node after another, as its refusals advise. Whatever is off
// is given up, with all that only it held.
func (s *disaster) recoverCluster() bool {
	if s.quorate() && !slices.ContainsFunc(s.stripes, func(st *stripe) bool { return !s.writable(st) }) {
		return false
	}
	if len(s.hostsThat((*host).serving)) == 0 {
		return false
	}
	for _, h := range s.running() {
		s.inspect()
		if h.Parts() == nil {
			continue // It has ended meanwhile.
		}
		// No inspection until the command ends: what counts is what the disks held before it.
		result, err := h.Admin().Recover(s.Patiently())
		s.Tracef("%s has tried to recover the cluster: %+v, error %q", h.Name, result, fmt.Sprint(err))
		if err == nil {
			s.noteRecovery(h, result)
			return true
		}
		if strings.Contains(err.Error(), "only one of the two can go on") {
			s.takeOutLaterDisks()
			return true
		}
		if !catalog.Refused(err, catalog.Conflict) && !api.Is(err, api.Conflict) {
			s.Fatalf("cluster recover failed: %v", err)
		}
	}
	return false
}

func (s *disaster) noteRecovery(at *host, result api.Recovery) {
	s.state = at.Parts().Catalog.State()
	for _, h := range s.survivors() {
		_, nodeKept := s.state.Nodes[h.id]
		_, diskKept := s.state.Disks[h.disk]
		if h.Running() && !nodeKept || h.serving() && !diskKept {
			s.Fatalf("cluster recover gave up %s or its disk, which run", h.Name)
		}
		h.gone, h.diskGone, h.backup = !nodeKept, h.diskGone || !diskKept, nil
	}
	for _, st := range s.stripes {
		st.doubted = true
		unvouched := s.group(st.object).Unvouched >= s.volume.ID
		st.forfeit = st.forfeit || s.scheme.Coded() && unvouched && s.undecided[st.object]
	}
	clear(s.wasWhole)
	s.amnesia = s.amnesia || result.QuorumLost
	s.rewound = false
	s.writeOff()
	s.moveGuest()
}

func (s *disaster) drain() bool {
	at, h := pick(s.dice, s.running()), pick(s.dice, s.survivors())
	return s.quorate() && s.command(at, "drain "+h.Name, commandTimeout, func(ctx context.Context, p *node.Parts) error {
		return p.Admin.SetMode(ctx, api.ModeChange{Member: api.Member{Node: h.Name}, Mode: api.Draining, On: true})
	}) == nil
}

// remove asks for the removal of any node. If the cluster agrees, nothing may be lost by it.
func (s *disaster) remove() bool {
	h := pick(s.dice, s.hosts)
	at := pick(s.dice, s.hostsThat(func(other *host) bool { return other != h && other.Running() }))
	if _, member := s.state.Nodes[h.id]; !member || at == nil || !s.quorate() || !h.gone && !s.sparesADisk() {
		return false
	}
	return s.removeAt(at, h)
}

func (s *disaster) removeAt(at, h *host) bool {
	err := s.command(at, "remove "+h.Name, time.Minute, func(ctx context.Context, p *node.Parts) error {
		return p.Admin.Remove(ctx, api.Member{Node: h.Name})
	})
	if _, member := at.Parts().Catalog.State().Nodes[h.id]; member {
		return err == nil
	}
	s.inspect()
	s.Kill(h.Name)
	h.gone = true
	for _, other := range s.hosts {
		other.backup = nil // It would bring the node back.
	}
	for _, st := range s.stripes {
		if st.rotted || s.unnoticedLoss(st.object) {
			st.surviving = s.newestOn(s.survivors(), st)
		}
	}
	s.inspect()
	return true
}

// unnoticedLoss reports whether the catalog still counts on a destroyed copy of an object.
func (s *disaster) unnoticedLoss(object ids.Index) bool {
	return slices.ContainsFunc(s.hosts, func(h *host) bool {
		return (h.gone || h.diskGone) && slices.Contains(s.group(object).InSync, h.disk) && s.state.Up(h.disk)
	})
}

func (s *disaster) scrub() bool {
	return s.quorate() && s.command(pick(s.dice, s.running()), "scrub", commandTimeout, func(ctx context.Context, p *node.Parts) error {
		_, err := p.Admin.Scrub(ctx)
		return err
	}) == nil
}
