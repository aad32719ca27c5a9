package faults

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/test/rig"
)

// watchPause leaves most of the machine to the writers.
const watchPause = 10 * time.Millisecond

// world is a cluster with guests. Only the test's goroutine calls its methods.
type world struct {
	*rig.Cluster
	t       *testing.T
	network *rig.Network
	random  *rand.Rand
	counts  *counts
	trace   trace

	guests           []*guest
	writers, readers sync.WaitGroup
	ctx              context.Context // Ends with the first client that fails.
	fail             context.CancelCauseFunc

	deck         []int // The order of the first faults.
	dealt        int
	down, frozen map[*rig.Node]bool
}

func newWorld(t *testing.T, seed uint64, c *counts) *world {
	w := &world{
		t: t, network: rig.NewNetwork(t), random: rand.New(rand.NewPCG(seed, 0)), counts: c,
		down: map[*rig.Node]bool{}, frozen: map[*rig.Node]bool{},
	}
	w.deck = w.random.Perm(len(faults))
	w.ctx, w.fail = context.WithCancelCause(t.Context())
	t.Cleanup(func() { // This runs last, when no client can be waiting for a node.
		w.writers.Wait()
		w.readers.Wait()
		if t.Failed() {
			t.Logf("the trace of -seed %d:%s", seed, &w.trace)
		}
	})
	w.Cluster = rig.NewCluster(t, 3+int(seed%3), w.network.Attach)
	w.Any().Run("cluster", "set", "rebuild-after", "3s")
	for i, copies := range []int{3, 2, len(w.Nodes)} {
		w.addGuest(i, copies)
	}
	return w
}

func (w *world) addGuest(number, copies int) {
	g := &guest{
		volume: fmt.Sprint("v", number), ledger: newLedger(number, volumeSectors),
		counts: w.counts, moves: make(chan move, 1), random: w.fork(),
	}
	n := w.Nodes[number]
	n.Run("volume", "create", g.volume, strconv.Itoa(volumeSectors*sectorSize), "--copies", strconv.Itoa(copies))
	w.trace.note("%s has %d copies, and its guest starts on %s", g.volume, copies, n.Name)
	w.guests = append(w.guests, g)
	r := startRelay(w.t, n)
	w.writers.Go(func() { w.report(g.run(w.ctx, r)) })
}

// watch reads every volume through every node, until stop is called. A node that
// is cut off or has just woken is the likeliest to answer with stale data.
func (w *world) watch() (stop func()) {
	ctx, cancel := context.WithCancel(w.ctx)
	for _, g := range w.guests {
		for _, n := range w.Nodes {
			l, random := newLink(n.Socket(), g.volume, w.counts), w.fork()
			w.readers.Go(func() {
				defer l.close()
				for poll.Sleep(ctx, watchPause) {
					if err := g.read(ctx, l, randomSpan(random), false); err != nil {
						w.report(fmt.Errorf("a reader of %s, through %s: %w", g.volume, n.Name, err))
					}
				}
			})
		}
	}
	return func() { cancel(); w.readers.Wait() }
}

func (w *world) fork() *rand.Rand { return rand.New(rand.NewPCG(w.random.Uint64(), 0)) }

// report may be called from any goroutine.
func (w *world) report(err error) {
	if unlessCanceled(err) != nil {
		w.fail(fmt.Errorf("%s %w", now(), err))
	}
}

func unlessCanceled(err error) error {
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

// check ends the test if a client has failed, or a node has exited by itself.
func (w *world) check() {
	w.t.Helper()
	for _, n := range w.Nodes {
		if !w.down[n] && !n.Running() {
			w.t.Fatalf("%s exited by itself", n.Name)
		}
	}
	rig.Check(w.t, context.Cause(w.ctx))
}

// awaitGuests waits until each guest has made its move, and goes on writing.
func (w *world) awaitGuests() {
	for _, g := range w.guests {
		before := g.acked.Load()
		rig.Await(w.t, "writes to "+g.volume, func() bool {
			w.check()
			return len(g.moves) == 0 && g.acked.Load() > before+2*queueDepth
		})
	}
	w.trace.note("every guest is writing")
}

// audit stops the guests, and checks every copy and every way to it.
func (w *world) audit() {
	for _, g := range w.guests {
		g.moves <- move{}
	}
	deadline := time.AfterFunc(2*rig.Patience, func() { w.fail(errors.New("a request was never answered")) })
	defer deadline.Stop()
	w.writers.Wait()
	w.check()
	w.AwaitHealthy()
	// No fault here damages a file, so a repair means that copies had drifted apart.
	if s := rig.JSON[api.ScrubResult](w.Any(), "scrub"); s.Repaired != 0 || s.Lost != 0 || s.CheckedBytes == 0 {
		w.t.Fatalf("scrub found %+v", s)
	}
	for _, g := range w.guests {
		for _, n := range w.Nodes {
			l := newLink(n.Socket(), g.volume, w.counts)
			err := g.read(w.ctx, l, span{0, volumeSectors}, true)
			if l.close(); err != nil {
				w.t.Fatalf("at the end, %s through %s: %v", g.volume, n.Name, errors.Join(err, context.Cause(w.ctx)))
			}
		}
	}
	w.check()
}
