package faults

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/test/rig"
)

var (
	seedFlag     = flag.Uint64("seed", 1, "the seed of the first schedule; 0 picks one")
	durationFlag = flag.Duration("duration", 15*time.Second, "how long faults go on, at least")
)

// longestSchedule splits a long run over many clusters. That bounds its logs, and
// has every copy checked more often.
const longestSchedule = 2 * time.Minute

// A seed decides the faults, their order and their length. It cannot decide how
// the processes interleave, so a failure may take a few runs to show again.
func TestRandomFaultsLoseNothing(t *testing.T) {
	t.Parallel()
	seed, c := *seedFlag, &counts{tally: map[string]int{}}
	if seed == 0 {
		seed = uint64(rand.Uint32())
	}
	for left := *durationFlag; left > 0 && !t.Failed(); left, seed = left-longestSchedule, seed+1 {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newWorld(t, seed, c)
			stopWatching := w.watch()
			w.awaitGuests()
			for end := time.Now().Add(min(left, longestSchedule)); time.Now().Before(end) || w.dealt < len(faults); {
				w.round(left >= longestSchedule)
			}
			stopWatching()
			w.audit()
			c.add("schedules", 1)
		})
	}
	t.Log(c)
}

// fault picks its victims from the front of nodes.
type fault func(w *world, nodes []*rig.Node)

var faults = []fault{
	(*world).kill, (*world).freeze, (*world).terminate, (*world).killAll,
	(*world).isolate, (*world).split, (*world).cutLink, (*world).cutOneWay,
	(*world).crashGuest, (*world).migrateGuest,
}

// deal returns every fault once, so that a short run has them all, and then any.
func (w *world) deal() fault {
	if w.dealt++; w.dealt <= len(w.deck) {
		return faults[w.deck[w.dealt-1]]
	}
	return faults[w.random.IntN(len(faults))]
}

// round piles up a few faults and then ends them. It does not wait for the cluster
// to heal, so the next round strikes while copies are catching up.
func (w *world) round(long bool) {
	for range 1 + w.random.IntN(3) {
		w.deal()(w, w.shuffled())
		w.hold(1500 * time.Millisecond)
	}
	if w.random.IntN(10) == 0 && long {
		w.hold(15 * time.Second) // Long enough for a silent writer to lose its volume.
	}
	w.mend()
	w.awaitGuests()
	w.hold(500 * time.Millisecond)
}

// mend brings the nodes back in any order, and the network at any point.
func (w *world) mend() {
	network := w.random.IntN(len(w.Nodes))
	for i, n := range w.shuffled() {
		if i == network {
			w.trace.note("heal the network")
			w.network.Heal()
		}
		switch {
		case w.down[n]:
			w.trace.note("start %s", n.Name)
			n.Start()
		case w.frozen[n]:
			w.trace.note("thaw %s", n.Name)
			n.Thaw()
		}
		w.down[n], w.frozen[n] = false, false
		w.hold(100 * time.Millisecond)
	}
}

// hold lets things stand for a random time.
func (w *world) hold(longest time.Duration) {
	poll.Sleep(w.ctx, time.Duration(w.random.Int64N(int64(longest))))
	w.check()
}

func (w *world) shuffled() (nodes []*rig.Node) {
	for _, i := range w.random.Perm(len(w.Nodes)) {
		nodes = append(nodes, w.Nodes[i])
	}
	return nodes
}

func (w *world) inflict(fault string, nodes ...*rig.Node) {
	var names []string
	for _, n := range nodes {
		names = append(names, n.Name)
	}
	w.trace.note("%s %v", fault, names)
	w.counts.add("faults: "+fault, 1)
}

func (w *world) kill(nodes []*rig.Node) {
	if n := nodes[0]; !w.down[n] {
		w.inflict("kill -9", n)
		n.Kill()
		w.down[n] = true
	}
}

func (w *world) terminate(nodes []*rig.Node) {
	if n := nodes[0]; !w.down[n] && !w.frozen[n] {
		w.inflict("SIGTERM", n)
		n.Stop()
		w.down[n] = true
	}
}

func (w *world) freeze(nodes []*rig.Node) {
	if n := nodes[0]; !w.down[n] {
		w.inflict("SIGSTOP", n)
		n.Freeze()
		w.frozen[n] = true
	}
}

func (w *world) killAll(nodes []*rig.Node) {
	w.inflict("kill -9 of all", nodes...)
	w.KillAll()
	for _, n := range nodes {
		w.down[n] = true
	}
}

func (w *world) isolate(nodes []*rig.Node) {
	w.inflict("cut off one node", nodes[0])
	w.network.Split(nodes[0])
}

func (w *world) split(nodes []*rig.Node) {
	w.inflict("cut off two nodes", nodes[:2]...)
	w.network.Split(nodes[:2]...)
}

func (w *world) cutLink(nodes []*rig.Node) {
	w.inflict("cut a link", nodes[:2]...)
	w.network.Drop(nodes[0], nodes[1])
	w.network.Drop(nodes[1], nodes[0])
}

func (w *world) cutOneWay(nodes []*rig.Node) {
	w.inflict("cut a link one way", nodes[:2]...)
	w.network.Drop(nodes[0], nodes[1])
}

func (w *world) crashGuest(nodes []*rig.Node)   { w.moveGuest("crash a guest", nodes[0], true) }
func (w *world) migrateGuest(nodes []*rig.Node) { w.moveGuest("migrate a guest", nodes[0], false) }

func (w *world) moveGuest(fault string, to *rig.Node, crash bool) {
	if g := w.guests[w.random.IntN(len(w.guests))]; len(g.moves) == 0 {
		w.inflict(fault, to)
		w.trace.note("the guest of %s goes on through %s", g.volume, to.Name)
		g.moves <- move{startRelay(w.t, to), crash}
	}
}
