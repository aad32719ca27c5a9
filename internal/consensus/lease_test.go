package consensus_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
)

// eject marks a node's disk with the time, so that later ejections sort later.
func eject(ctx context.Context, o *consensus.Office, id ids.Node) error {
	return o.ProposeUnleased(ctx, []ids.Node{id}, func(u catalog.Unleased) catalog.Command {
		return catalog.Eject{Unleased: u, Faults: map[ids.Disk]string{ids.Disk(id): fmt.Sprint(time.Now().UnixNano())}}
	})
}

// readAll reads on every node until stop is called. It fails the test if a node
// is leased and has not applied an ejection of its own that any other has.
func readAll(c *cluster) (stop func() (leasedReads int)) {
	ctx, cancel := context.WithCancel(c.Context())
	nodes, leased := c.Running(), 0
	var reader sync.WaitGroup
	reader.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
			latest := nodes[0].Catalog.State()
			for _, n := range nodes {
				if s := n.Catalog.State(); s.Epoch > latest.Epoch {
					latest = s
				}
			}
			for _, n := range nodes {
				if !n.Member.Leased() {
					continue
				}
				leased++
				if own, disk := n.Catalog.State(), ids.Disk(n.ID); own.Epoch < latest.Epoch && own.Disks[disk] != latest.Disks[disk] {
					c.Errorf("node %d is leased at epoch %d, and was ejected by %d", n.ID, own.Epoch, latest.Epoch)
					return
				}
			}
		}
	})
	stop = func() int {
		cancel()
		reader.Wait()
		return leased
	}
	c.Cleanup(func() { stop() })
	return stop
}

func TestLeaseIsRenewedOnlyOnDemand(t *testing.T) {
	run(t, 1, 1, func(c *cluster) {
		n := c.Node(2)
		sentIn := func(d time.Duration) int64 {
			before, _ := n.Endpoint.Traffic()
			time.Sleep(d)
			after, _ := n.Endpoint.Traffic()
			return after - before
		}
		idle := sentIn(20 * time.Second)
		if n.Member.Leased() {
			c.Error("it had a lease that nobody wanted")
		}
		time.Sleep(20 * time.Millisecond)
		for range 200 {
			if !n.Member.Leased() {
				c.Fatal("the lease has a gap")
			}
			time.Sleep(50 * time.Millisecond)
		}
		time.Sleep(6 * time.Second)
		if after := sentIn(20 * time.Second); after > idle*3/2 {
			c.Errorf("idle, it sent %d bytes before the reads and %d after", idle, after)
		}
	})
}

func TestNodeThatAnswersIsEjectedWithoutWaitingOutItsLease(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		defer readAll(c)()
		time.Sleep(time.Second)
		_, office := c.Leader()
		n, began := c.Follower(), time.Now()
		c.Must(eject(c.Soon(), office, n.ID))
		if took := time.Since(began); took > 20*time.Millisecond {
			c.Errorf("it took %v", took)
		}
		c.Await(200*time.Millisecond, "its next lease", n.Member.Leased)
	})
}

func TestCutOffNodeIsEjectedOnlyAfterItsLease(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		defer readAll(c)()
		time.Sleep(time.Second)
		_, office := c.Leader()
		n := c.Follower()
		c.Net.Isolate(host(n.ID))
		c.Must(eject(c.Soon(), office, n.ID))
		time.Sleep(time.Second)
	})
}

func TestNewLeaderWaitsOutTheLeasesOfTheOld(t *testing.T) {
	run(t, 3, 1, func(c *cluster) {
		defer readAll(c)()
		time.Sleep(time.Second)
		old, _ := c.Leader()
		c.Net.Isolate(host(4))
		c.Must(old.Member.HandOver(c.Soon(), old.Member.Voters()))
		_, office := c.Leader()
		c.Must(eject(c.Soon(), office, 4))
		time.Sleep(time.Second)
	})
}

// Raft keeps a leader in office for a while after it has lost its quorum.
func TestLeaderWithoutQuorumGrantsItselfNoLease(t *testing.T) {
	run(t, 3, 0, func(c *cluster) {
		defer readAll(c)()
		time.Sleep(time.Second)
		old, _ := c.Leader()
		c.Net.Isolate(host(old.ID))
		cut := time.Now()
		c.Await(time.Second, "its lease to end", func() bool { return !old.Member.Leased() })
		if held := time.Since(cut); held > 400*time.Millisecond {
			c.Errorf("it held a lease for %v after it lost the quorum", held)
		}
	})
}

func TestNoNodeIsLeasedPastItsEjection(t *testing.T) {
	for seed := range uint64(3) {
		run(t, 3, 2, func(c *cluster) {
			random := rand.New(rand.NewPCG(seed, 0))
			anyNode := func() ids.Node { return ids.Node(1 + random.IntN(5)) }
			stop, epoch := readAll(c), c.Node(1).Catalog.State().Epoch
			var ejections sync.WaitGroup
			for range 120 {
				victim := anyNode()
				switch random.IntN(8) {
				case 0:
					c.Net.Isolate(host(victim))
				case 1:
					c.Net.Cut(host(anyNode()), host(victim))
				case 2:
					c.Net.SetLinkLatency(host(anyNode()), host(victim), 0, time.Duration(random.IntN(100))*time.Millisecond)
				case 3:
					n := c.Node(anyNode())
					ejections.Go(func() { _ = n.Member.HandOver(c.Context(), n.Member.Voters()) })
				default:
					c.Net.HealAll()
				}
				for _, n := range c.Running() {
					if o := n.Office(); o != nil {
						ejections.Go(func() { _ = eject(c.Context(), o, victim) })
					}
				}
				time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
			}
			c.Net.HealAll()
			ejections.Wait()
			c.Must(c.Node(1).Member.Sync(c.Soon()))
			if reads, ejected := stop(), c.Node(1).Catalog.State().Epoch-epoch; reads < 5000 || ejected < 20 {
				c.Errorf("seed %d proves little, with %d leased reads and %d ejections", seed, reads, ejected)
			}
		})
	}
}
