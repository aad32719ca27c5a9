package consensus_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/ids"
)

var (
	firstSeed     = flag.Uint64("seed", 1, "the seed of the first random schedule")
	scheduleCount = flag.Uint64("schedules", 10, "how many random schedules to run")
)

// Raft's timers are not seeded, so repeat a failure with: -seed N -schedules 1 -count 20.
func TestRandomMishaps(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*scheduleCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			testcluster.Run(t, func(c *cluster) {
				s := &storm{cluster: c, random: rand.New(rand.NewPCG(seed, 0)), nodes: 4 + 2*int(seed%2)}
				c.Extend, c.Format = s.watch, catalog.NewestFormat
				grow(c, s.nodes-1, 1)
				for range 80 {
					s.step()
					time.Sleep(time.Millisecond << s.random.IntN(11))
				}
				s.settle()
			})
		})
	}
}

// storm is a cluster under random faults. Each of its commands adds a disk.
type storm struct {
	*cluster
	random       *rand.Rand
	nodes        int
	rotten       ids.Node // The one node whose log may rot.
	acknowledged sync.Map // The ids of disks.
	shown        sync.Map // The first catalog seen at each epoch.
}

// watch checks the catalogs that a node shows.
func (s *storm) watch(n *node) (stop func()) {
	ctx, cancel := context.WithCancel(s.Context())
	go func(c *catalog.Catalog) {
		for epoch := ids.Epoch(0); ctx.Err() == nil; {
			state := c.State()
			first, _ := s.shown.LoadOrStore(state.Epoch, state)
			if same := maps.Equal(first.(*catalog.State).Disks, state.Disks); !same || state.Epoch < epoch {
				s.Errorf("node %d went from epoch %d to %d, and agrees with the others: %t", n.ID, epoch, state.Epoch, same)
			}
			epoch = state.Epoch
			select {
			case <-state.Superseded():
			case <-ctx.Done():
			}
		}
	}(n.Catalog)
	return cancel
}

func (s *storm) step() {
	n, other := s.Node(ids.Node(1+s.random.IntN(s.nodes))), ids.Node(1+s.random.IntN(s.nodes))
	leader := n
	for _, r := range s.Running() {
		if r.Office() != nil {
			leader = r
		}
	}
	switch action := s.random.IntN(17); {
	case !slices.Contains(s.Running(), n):
		s.restart(n)
	case action < 3:
		s.propose(leader, 1+s.random.IntN(8))
	case action < 5: // The leader is left with entries that few others have, or none.
		for _, r := range s.Running() {
			if r != leader && r.ID != other {
				s.Net.Cut(host(leader.ID), host(r.ID))
			}
		}
		s.propose(leader, 20)
	case action < 6:
		s.Net.Cut(host(n.ID), host(other))
	case action < 9:
		s.Net.HealAll()
	case action < 10:
		s.crash(n)
	case action < 12:
		for _, r := range s.Running() {
			if s.random.IntN(4) > 0 {
				go compact(r.Member, r.Storage)
			}
		}
	case action < 13:
		_ = leader.Member.HandOver(s.Soon(), []ids.Node{n.ID})
	case action < 14:
		mend(n)
	default:
		s.afflict(n)
	}
}

func (s *storm) propose(n *node, count int) {
	for range count {
		ctx, member, disk := s.Soon(), n.Member, ids.Disk(100+s.random.Int32N(1<<30))
		go func() {
			if member.Propose(ctx, catalog.Announce{Node: 1, Name: "n1", Zone: "n1", Disks: []catalog.Disk{{ID: disk}}}) == nil {
				s.acknowledged.Store(disk, true)
			}
		}()
	}
}

// compact waits for as long as a leader waits for its disk.
func compact(m *consensus.Member, s *consensus.Storage) {
	if m.Compact() == nil {
		s.DropCovered()
	}
}

func (s *storm) crash(n *node) {
	if s.random.IntN(2) == 0 {
		s.Kill(n.ID)
	} else {
		s.PowerOff(n.ID)
	}
}

// restart may damage the log first. It is always the same node's, as a majority must keep theirs.
func (s *storm) restart(n *node) {
	mend(n)
	if s.random.IntN(4) == 0 && cmp.Or(s.rotten, n.ID) == n.ID {
		s.rotten = n.ID
		n.Disk.Flip(logPath, 8<<10+s.random.Int64N(8<<10))
	}
	s.Start(n.ID)
}

// afflict gives a node's disk a fault, until it is mended.
func (s *storm) afflict(n *node) {
	switch s.random.IntN(6) {
	case 0:
		n.Disk.SetLatency(time.Millisecond << s.random.IntN(9))
	case 1:
		n.Disk.Fail(true)
	case 2:
		n.Disk.FailSyncs(true)
	case 3:
		n.Disk.SetCapacity(0)
	case 4:
		n.Disk.Hang()
	case 5:
		n.Disk.PowerOffAt(1 + s.random.IntN(12))
	}
}

// settle ends the faults with a power cut. Every node must then come to have all that
// was acknowledged.
func (s *storm) settle() {
	var running []ids.Node
	for _, n := range s.Running() {
		if len(n.Fatal) > 0 {
			s.Errorf("node %d stopped: %v", n.ID, <-n.Fatal)
		}
		running = append(running, n.ID)
	}
	s.PowerOff(running...)
	s.Net.HealAll()
	time.Sleep(10 * time.Second) // For proposals to end.
	for i := range s.nodes {
		n := s.Node(ids.Node(i + 1))
		mend(n)
		s.Start(n.ID)
		if why := n.Storage.Rejoining(); why != "" && n.ID != s.rotten {
			s.Errorf("node %d takes a crash for damage: %s", n.ID, why)
		}
	}
	leader, _ := s.Leader()
	s.Must(leader.Member.Propose(s.Soon(), setRate(1)))
	state := leader.Catalog.State()
	for _, n := range s.Running() {
		s.Await(15*time.Second, host(n.ID)+" to catch up", func() bool { return n.Catalog.State().Epoch >= state.Epoch })
	}
	for disk := range s.acknowledged.Range {
		if _, ok := state.Disks[disk.(ids.Disk)]; !ok {
			s.Errorf("the command that added disk %d is lost", disk)
		}
	}
}
