package consensus_test

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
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
	noFault       = func() error { return nil }
)

// Raft's timers are not seeded, so repeat a failure with: -seed N -schedules 1 -count 20.
func TestRandomMishaps(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*scheduleCount; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			testcluster.Run(t, func(c *cluster) {
				s := &storm{cluster: c, random: rand.New(rand.NewPCG(seed, 0)), logs: map[ids.Node]*frailLog{}}
				c.Extend = s.watch
				c.NewStorage = func() *consensus.Storage { return s.frail(ids.Node(len(s.logs)+1), consensus.MemoryStorage()) }
				grow(c, 3+2*int(seed%2), 1)
				for range 80 {
					s.step()
					time.Sleep(time.Millisecond << s.random.IntN(11))
					s.reap()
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
	logs         map[ids.Node]*frailLog
	acknowledged sync.Map // The ids of disks.
	shown        sync.Map // The first catalog seen at each epoch.
}

// frailLog says what happens before a node's appends and deletions.
type frailLog struct {
	faults [2]atomic.Pointer[func() error]
	left   atomic.Pointer[consensus.Storage] // By a crash.
}

func (s *storm) frail(id ids.Node, storage *consensus.Storage) *consensus.Storage {
	l := new(frailLog)
	s.logs[id] = l
	for i, before := range []func(func() error){storage.BeforeAppend, storage.BeforeDelete} {
		l.faults[i].Store(&noFault)
		before(func() error { return (*l.faults[i].Load())() })
	}
	return storage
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
	n, other := s.Node(ids.Node(1+s.random.IntN(len(s.logs)))), ids.Node(1+s.random.IntN(len(s.logs)))
	leader := n
	for _, r := range s.Running() {
		if r.Office() != nil {
			leader = r
		}
	}
	switch action := s.random.IntN(16); {
	case !slices.Contains(s.Running(), n):
		_ = s.TryStart(n.ID) // It may refuse a log that fails.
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
		s.Kill(n.ID)
	case action < 12:
		for _, r := range s.Running() {
			if s.random.IntN(4) > 0 && r.Member.Compact() == nil {
				_ = r.Storage.DropCovered()
			}
		}
	case action < 13:
		_ = leader.Member.HandOver(s.Soon(), []ids.Node{n.ID})
	default:
		s.logs[n.ID].faults[s.random.IntN(2)].Store(new(s.fault(n)))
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

// fault returns a hook that crashes the node, or is slow or fails for a while from its first call.
func (s *storm) fault(n *node) func() error {
	l, storage, length := s.logs[n.ID], n.Storage, time.Millisecond<<s.random.IntN(13)
	end := sync.OnceValue(func() time.Time { return time.Now().Add(length) })
	return []func() error{
		func() error { time.Sleep(time.Until(end())); return nil },
		func() error {
			if time.Now().Before(end()) {
				return syscall.EIO
			}
			return nil
		},
		sync.OnceValue(func() error {
			s.Net.Crash(host(n.ID), false)
			left, err := storage.AfterCrash()
			l.left.Store(left)
			return err
		}),
	}[s.random.IntN(3)]
}

// reap stops the nodes that have crashed or failed.
func (s *storm) reap() {
	for id, l := range s.logs {
		n := s.Node(id)
		if slices.Contains(s.Running(), n) && (len(n.Fatal) > 0 || l.left.Load() != nil) {
			s.Kill(id)
		}
		if left := l.left.Load(); left != nil && !slices.Contains(s.Running(), n) {
			n.Storage = s.frail(id, left)
		}
	}
}

// settle ends the faults. Every node must then come to have all that was acknowledged.
func (s *storm) settle() {
	s.Net.HealAll()
	for _, l := range s.logs {
		l.faults[0].Store(&noFault)
		l.faults[1].Store(&noFault)
	}
	time.Sleep(10 * time.Second) // For slow writes and proposals to end.
	s.reap()
	for id := range s.logs {
		if !slices.Contains(s.Running(), s.Node(id)) {
			s.Start(id)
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
