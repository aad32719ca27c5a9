package steward

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

func TestOneSlowNodeIsNoStrainAndTwoAre(t *testing.T) {
	s, now := newStrain(), time.Now()
	want := func(limit time.Duration) {
		t.Helper()
		if got := s.limit(now); got != limit {
			t.Errorf("the limit is %v, not %v", got, limit)
		}
	}
	s.note(1, time.Minute, now)
	s.note(2, time.Millisecond, now)
	want(probeLimit)
	s.note(2, 200*time.Millisecond, now)
	s.note(2, time.Millisecond, now)
	want(strainFactor * 200 * time.Millisecond)
	s.hear(time.Minute, now)
	want(strainedLimit)
	now = now.Add(strainMemory + time.Second)
	want(probeLimit)
}

// slowAnswers makes answers to the leader take a time in a range, as a lack of
// processors does. The voters are spared, so that the leader stays.
func (r *rig) slowAnswers(least, most time.Duration) {
	leader, _ := r.Leader()
	for _, n := range r.Running() {
		if n.ID > maxVoters {
			r.Net.SetLinkLatency(host(n.ID), host(leader.ID), least, most)
		}
	}
}

func TestF34NodesThatAreAllSlowAreNotEjectedAndOneThatDiesIs(t *testing.T) {
	run(t, 8, func(r *rig) {
		r.create(3)
		r.slowAnswers(100*time.Millisecond, 700*time.Millisecond)
		time.Sleep(5 * round)
		for i := range 30 {
			disk := ids.Disk(6 + i%3)
			witness, err := r.stewards[2].Suspect(r.Soon(), disk)
			if witness == 0 || err != nil {
				r.Fatalf("disk %d has the fault %q, after %v", disk, r.state().Disks[disk].Fault, err)
			}
		}
		r.PowerOff(8)
		r.awaitUp(8, false, 3*strainedLimit+3*round)
	})
}

// addLaggingNode adds a node whose steward sees each epoch a while after the one before.
// It returns the most epochs that the node has been behind by.
func (r *rig) addLaggingNode(each time.Duration) (id ids.Node, worstLag *atomic.Int64) {
	worstLag = new(atomic.Int64)
	r.Extend = func(n *testcluster.Node) func() {
		lagging := *n
		lagging.Catalog = catalog.New()
		ctx, cancel := context.WithCancel(context.Background())
		var applying sync.WaitGroup
		applying.Go(func() {
			for {
				applied := lagging.Catalog.State().Epoch
				_, err := n.Catalog.Await(ctx, applied+1)
				if err != nil || !poll.Sleep(ctx, each) {
					return
				}
				worstLag.Store(max(worstLag.Load(), int64(n.Catalog.State().Epoch-applied)))
				entry, _ := catalog.Encode(catalog.Set{}) // The steward looks only at the epoch.
				_, _ = lagging.Catalog.Apply(0, entry)
			}
		})
		stop := r.extend(&lagging)
		return func() {
			stop()
			cancel()
			applying.Wait()
		}
	}
	id = r.Add("").ID
	r.Extend = r.extend
	time.Sleep(time.Minute)
	worstLag.Store(0)
	return id, worstLag
}

func TestF34NodeThatLagsOnTheCatalogIsNoFailedDisk(t *testing.T) {
	run(t, 3, func(r *rig) {
		node, _ := r.addLaggingNode(200 * time.Millisecond)
		for range 15 {
			r.propose(catalog.Set{})
		}
		witness, err := r.stewards[2].Suspect(r.Soon(), ids.Disk(node))
		if witness == 0 || err != nil {
			r.Errorf("its disk has the fault %q, after %v", r.state().Disks[ids.Disk(node)].Fault, err)
		}
	})
}

func TestF34BulkChangesGoAtThePaceOfTheSlowestNode(t *testing.T) {
	run(t, 3, func(r *rig) {
		for copies := range 3 {
			c, err := r.state().NewVolume(fmt.Sprint("v", copies), 1<<30, catalog.Scheme{Copies: copies + 1}, time.Now())
			r.Must(err)
			r.propose(c)
		}
		node, worstLag := r.addLaggingNode(400 * time.Millisecond)
		r.propose(catalog.SetMode{Node: 2, Mode: catalog.Draining})
		var disks sync.WaitGroup
		for i := range 30 {
			gateway := r.Node(ids.Node(1 + i%3))
			disks.Go(func() {
				r.stewards[gateway.ID].AwaitTurn(r.Context())
				if err := gateway.Member.Propose(r.Context(), catalog.Join{Disk: ids.Disk(gateway.ID)}); err != nil {
					r.Error(err)
				}
			})
		}
		disks.Wait()
		time.Sleep(time.Second)
		if lag := worstLag.Load(); lag > 3 || !r.state().Up(ids.Disk(node)) {
			r.Errorf("it was %d commands behind, and its disk is %+v", lag, r.state().Disks[ids.Disk(node)])
		}
	})
}
