package steward

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

var host = testcluster.Host

// fakeDisk can crawl or fail.
type fakeDisk struct {
	delay  atomic.Int64 // Of each ping.
	failed atomic.Bool
	pings  atomic.Int32
}

func (d *fakeDisk) Ping() error {
	d.pings.Add(1)
	time.Sleep(time.Duration(d.delay.Load()))
	return d.Err()
}

func (*fakeDisk) Written() (count, bytes int64, took time.Duration) { return 0, 0, 0 }

func (d *fakeDisk) Err() error {
	if d.failed.Load() {
		return errors.New("input/output error")
	}
	return nil
}

// rig is a cluster with stewards. A node's disk has the node's id.
type rig struct {
	*testcluster.Cluster
	stewards map[ids.Node]*Steward
	disks    map[ids.Node]*fakeDisk
	missing  map[ids.Disk]string // Disks that nodes start without.
}

func run(t *testing.T, nodes int, test func(r *rig)) {
	t.Helper()
	testcluster.Run(t, func(c *testcluster.Cluster) {
		r := &rig{c, map[ids.Node]*Steward{}, map[ids.Node]*fakeDisk{}, map[ids.Disk]string{}}
		c.Extend = r.extend
		r.grow(nodes)
		test(r)
	})
}

func (r *rig) extend(n *testcluster.Node) func() {
	c := Config{Self: n.ID, Catalog: n.Catalog, Consensus: n.Member, Endpoint: n.Endpoint, Log: n.Log}
	r.disks[n.ID] = &fakeDisk{}
	if disk := ids.Disk(n.ID); r.missing[disk] != "" {
		c.Missing = map[ids.Disk]string{disk: r.missing[disk]}
	} else {
		c.Disks = map[ids.Disk]Prober{disk: r.disks[n.ID]}
	}
	r.stewards[n.ID] = Start(c)
	return r.stewards[n.ID].Close
}

func (r *rig) grow(nodes int) {
	r.Helper()
	for range nodes {
		r.Add("")
	}
	if nodes > 0 {
		r.awaitVoters(3 * time.Second)
	}
}

// awaitVoters returns the voters once they are settled.
func (r *rig) awaitVoters(limit time.Duration) (voters []ids.Node) {
	r.Helper()
	r.Await(limit, "the voters to settle", func() bool {
		leader, _ := r.Leader()
		voters = leader.Member.Voters()
		return r.stewards[leader.ID].VotersSettled(r.Context())
	})
	return voters
}

// state returns the latest state on any running node.
func (r *rig) state() *catalog.State {
	return slices.MaxFunc(r.Running(), func(a, b *testcluster.Node) int {
		return int(a.Catalog.State().Epoch) - int(b.Catalog.State().Epoch)
	}).Catalog.State()
}

func (r *rig) propose(c catalog.Command) {
	r.Helper()
	leader, _ := r.Leader()
	r.Must(leader.Member.Propose(r.Soon(), c))
}

func (r *rig) create(copies int) {
	r.Helper()
	c, err := r.state().NewVolume("db", 1<<40, catalog.Scheme{Copies: copies}, time.Now())
	r.Must(err)
	r.propose(c)
}

func (r *rig) awaitUp(node ids.Node, up bool, limit time.Duration) time.Duration {
	r.Helper()
	return r.Await(limit, "a disk to change state", func() bool { return r.state().Up(ids.Disk(node)) == up })
}

// groups counts the groups that have a node's disk in one of their lists.
func groups(s *catalog.State, node ids.Node, list func(*catalog.Group) []ids.Disk) (n int) {
	for _, g := range s.Groups() {
		if slices.Contains(list(g), ids.Disk(node)) {
			n++
		}
	}
	return n
}

func home(g *catalog.Group) []ids.Disk   { return g.Home }
func inSync(g *catalog.Group) []ids.Disk { return g.InSync }

// catchUp does for a disk what recovery would.
func (r *rig) catchUp(node ids.Node) {
	r.Helper()
	join := catalog.Join{Disk: ids.Disk(node)}
	for id := range r.state().Groups() {
		join.Groups = append(join.Groups, id)
	}
	r.propose(join)
	promote := catalog.Promote{Disk: join.Disk, Groups: map[ids.Group]ids.Epoch{}}
	for id, g := range r.state().Groups() {
		promote.Groups[id] = g.Epoch
	}
	r.propose(promote)
}

// readEverywhere keeps every node leased until the test ends.
func (r *rig) readEverywhere() {
	var readers sync.WaitGroup
	for _, n := range r.Running() {
		member := n.Member
		readers.Go(func() {
			for member.Leased(); poll.Sleep(r.Context(), time.Second); {
				member.Leased()
			}
		})
	}
	r.Cleanup(readers.Wait)
	time.Sleep(time.Second)
}

// suspect has a gateway suspect disks all at once, and expects them ejected.
func (r *rig) suspect(gateway ids.Node, nodes ...ids.Node) {
	var calls sync.WaitGroup
	ctx, s := r.Soon(), r.stewards[gateway]
	for _, node := range nodes {
		calls.Go(func() {
			witness, err := s.Suspect(ctx, ids.Disk(node))
			if up := s.config.Catalog.State().Up(ids.Disk(node)); witness != 0 || err != nil || up {
				r.Errorf("suspecting node %d gave witness %d and %v, and left it up: %v", node, witness, err, up)
			}
		})
	}
	calls.Wait()
}
