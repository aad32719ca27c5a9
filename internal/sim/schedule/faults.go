package schedule

import (
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/sim"
)

// fault strikes a node, lasts a while, and undoes itself.
type fault struct {
	name   string
	weight int
	strike func(*blow)
}

var faults = []fault{
	{"kill", 4, func(b *blow) { b.Kill(b.node.Name); b.restart() }},
	{"stop", 1, func(b *blow) { b.Stop(b.node.Name); b.restart() }},
	{"power loss", 3, func(b *blow) { b.PowerOff(b.node.Name); b.restart() }},
	{"power loss at a chosen I/O", 4, (*blow).blowFuse},
	{"power loss of all nodes", 2, (*blow).blackOut},
	{"crash with a write half sent", 3, (*blow).crashHalfWay},
	{"crash with a write half sent over a deleted snapshot", 3, (*blow).strandWrite},
	{"isolation", 3, func(b *blow) { b.partition([]*sim.Node{b.node}, b.Nodes(), true) }},
	{"partition", 2, func(b *blow) { b.split(true) }},
	{"one-way partition", 2, func(b *blow) { b.split(false) }},
	{"broken link", 2, func(b *blow) { b.partition([]*sim.Node{b.node}, []*sim.Node{b.other()}, b.oneIn(2)) }},
	{"release unheard by the writer", 3, (*blow).usurp},
	{"link that drops large packets", 2, (*blow).narrowLink},
	{"delay", 3, (*blow).delay},
	{"connection resets", 3, (*blow).resetConnections},
	{"hung disk", 2, func(b *blow) { d := b.device(); d.Hang(); b.last(); d.Release() }},
	{"slow disk", 3, (*blow).slowDisk},
	{"failing disk", 1, func(b *blow) { b.breakDisk((*fakedisk.Disk).Fail) }},
	{"failing syncs", 1, func(b *blow) { b.breakDisk((*fakedisk.Disk).FailSyncs) }},
	{"full disk", 2, (*blow).fillDisk},
	{"restart during a flatten", 2, (*blow).interruptFlatten},
	{"power loss of a rack", 1, (*blow).blackOutRack},
	{"suspended host", 2, (*blow).suspend},
	{"rot", 3, (*blow).rot},
	{"loss of a disk", 1, (*blow).loseDisk},
	{"loss of a node", 1, (*blow).loseNode},
}

// blow is one fault as it happens.
type blow struct {
	*schedule
	dice
	node   *sim.Node
	missed bool // The fault found nothing that it may strike.
}

func (s *schedule) strike(d dice) {
	f := pickWeighted(d, faults, func(f fault) int { return f.weight })
	b := &blow{schedule: s, dice: d, node: s.someNode(d)}
	// The leader and the writers have the most to lose.
	if n := pick(d, []*sim.Node{nil, nil, s.Leading(), b.writer()}); n != nil {
		b.node = n
	}
	s.Tracef("FAULT at %s: %s", b.node.Name, f.name)
	if f.strike(b); !b.missed {
		s.tally.fault(f.name)
	}
	s.Tracef("over at %s: %s", b.node.Name, f.name)
}

// last is how long a fault lasts: from too short to notice, to an election or three.
// Some stay for the rest of the storm, while others come and go.
func (b *blow) last() {
	if b.oneIn(12) {
		b.pause(b.length)
	}
	b.pause(b.lapse(30*time.Millisecond, 5*time.Second))
}

func (b *blow) other() *sim.Node {
	return pick(b.dice, slices.DeleteFunc(slices.Clone(b.Nodes()), func(n *sim.Node) bool { return n == b.node }))
}

func (b *blow) device() *fakedisk.Disk { return pick(b.dice, b.node.Devices()) }

// held returns a volume that has a writer, and its gateway.
func (b *blow) held() (*subject, *sim.Node) {
	state := b.Latest()
	volumes, _ := b.roster.living(state)
	v := pick(b.dice, slices.DeleteFunc(volumes, func(v *subject) bool { return state.Volume(v.id).Writer == nil }))
	if v == nil {
		return nil, nil
	}
	return v, b.Node(state.Nodes[state.Volume(v.id).Writer.Node].Name)
}

func (b *blow) writer() *sim.Node {
	_, gateway := b.held()
	return gateway
}

func (b *blow) restart() {
	b.last()
	b.revive(b.node)
}

// revive may fail while other faults last. Healing starts the node once more.
func (s *schedule) revive(n *sim.Node) {
	if !s.doom.took(n) {
		_ = n.Start()
	}
}

func (b *blow) blowFuse() {
	b.node.PowerOffAt(b.between(1, 20))
	for range 100 {
		if !b.node.Running() || !b.pause(20*time.Millisecond) {
			break
		}
	}
	b.node.PowerOffAt(0)
	b.missed = b.node.Running()
	b.restart()
}

func (b *blow) blackOut() {
	b.PowerOffAll()
	for _, n := range b.Nodes() {
		outage := b.lapse(10*time.Millisecond, 2*time.Second)
		b.weather.Go(func() { b.pause(outage); b.revive(n) })
	}
}

func (b *blow) blackOutRack() {
	rack := slices.DeleteFunc(slices.Clone(b.Nodes()), func(n *sim.Node) bool { return n.Config.Zone != b.node.Config.Zone })
	if b.missed = b.node.Config.Zone == ""; b.missed {
		return
	}
	for _, n := range rack {
		b.PowerOff(n.Name)
	}
	b.last()
	for _, n := range rack {
		b.revive(n)
	}
}

func (b *blow) split(bothWays bool) {
	nodes := slices.Clone(b.Nodes())
	b.Shuffle(len(nodes), func(i, j int) { nodes[i], nodes[j] = nodes[j], nodes[i] })
	at := b.between(1, len(nodes)-1)
	b.partition(nodes[:at], nodes[at:], bothWays)
}

func (b *blow) partition(from, to []*sim.Node, bothWays bool) {
	defer b.cut(from, to)()
	if bothWays {
		defer b.cut(to, from)()
	}
	b.last()
}

func (b *blow) cut(from, to []*sim.Node) (heal func()) {
	each := func(do func(from, to string)) {
		for _, f := range from {
			for _, t := range to {
				if f != t {
					do(f.Name, t.Name)
				}
			}
		}
	}
	each(func(from, to string) { b.Tracef("cut from %s to %s", from, to); b.Net.Cut(from, to) })
	return func() { each(b.Net.Heal) }
}

// suspend puts a host to sleep while it has a reader, which reads again before the host
// has heard from anyone.
func (b *blow) suspend() {
	if b.missed = b.suspending.Swap(true); b.missed {
		return
	}
	defer b.suspending.Store(false)
	volumes, _ := b.roster.living(b.Latest())
	v := pick(b.dice, volumes)
	c := b.connect(b.node, v.name, v.ref())
	defer c.link.Close()
	readAll := func() {
		ctx, cancel := context.WithTimeout(b.storm, 200*time.Millisecond)
		defer cancel()
		for _, window := range b.layout.windows {
			_ = c.readVolume(ctx, v, window) // The history has what it saw.
		}
	}
	readAll()
	alone := []*sim.Node{b.node}
	defer b.cut(alone, b.Nodes())()
	defer b.cut(b.Nodes(), alone)()
	resume := b.Suspend(b.node.Name)
	b.pause(b.lapse(time.Second, 5*time.Second))
	resume()
	readAll()
}

// narrowLink has a limit that smaller segments get round, or one that nothing does.
func (b *blow) narrowLink() {
	other := b.other()
	b.Net.DropLarge(b.node.Name, other.Name, pick(b.dice, []int{1460, 1000}))
	b.last()
	b.last()
	b.Net.Heal(b.node.Name, other.Name)
}

func (b *blow) delay() {
	most := b.lapse(10*time.Millisecond, 700*time.Millisecond)
	for _, n := range b.Nodes() {
		for _, link := range [][2]string{{b.node.Name, n.Name}, {n.Name, b.node.Name}} {
			if b.oneIn(2) {
				b.Net.SetLinkLatency(link[0], link[1], most/4, most)
				defer b.Net.SetLinkLatency(link[0], link[1], b.latency/10, b.latency)
			}
		}
	}
	b.last()
}

// resetConnections loses replies, so that requests which took effect come again.
func (b *blow) resetConnections() {
	other := b.other()
	for range b.between(1, 4) {
		b.Net.Cut(other.Name, b.node.Name)
		b.pause(b.lapse(time.Millisecond, 200*time.Millisecond))
		b.Net.Reset(b.node.Name, other.Name)
		b.Net.Heal(other.Name, b.node.Name)
		b.pause(b.lapse(time.Millisecond, 200*time.Millisecond))
	}
}

func (b *blow) slowDisk() {
	device := b.device()
	device.SetLatency(b.lapse(time.Millisecond, 400*time.Millisecond))
	b.last()
	b.last()
	device.SetLatency(0)
}

// breakDisk ends with a restart, since a store that has failed stays so.
func (b *blow) breakDisk(fail func(*fakedisk.Disk, bool)) {
	device := b.device()
	fail(device, true)
	b.last()
	b.doom.mend(device)
	pick(b.dice, []func(string){b.Kill, b.PowerOff})(b.node.Name)
	b.revive(b.node)
}
