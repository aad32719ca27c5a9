package measure

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

const stallRounds = 3

// The longest that a write may take.
const (
	singleFaultBound = 2 * time.Second
	hardFaultBound   = 5 * time.Second
)

// fault is something that happens to a victim, which is the leader or a follower.
type fault struct {
	name  string
	bound time.Duration
	nodes int
	// prepare, if set, adjusts each node before it first starts.
	prepare    func(*stage, *rig.Node)
	begin, end func(*stage)
	// victimServes is set if the bound also holds for a guest on the victim's host.
	victimServes bool
}

var faults = []fault{
	{
		name: "kill -9", bound: singleFaultBound, nodes: 3,
		begin: func(s *stage) { s.victim.Kill() },
		end:   func(s *stage) { s.victim.Start() },
	},
	{
		name: "SIGSTOP", bound: singleFaultBound, nodes: 3,
		begin: func(s *stage) { s.victim.Freeze() },
		end:   func(s *stage) { s.victim.Thaw() },
	},
	{
		name: "partition", bound: singleFaultBound, nodes: 3,
		begin: func(s *stage) { s.network.Split(s.victim) },
		end:   (*stage).healNetwork,
	},
	{
		name: "one cut link", bound: singleFaultBound, nodes: 3, victimServes: true,
		begin: func(s *stage) {
			s.network.Drop(s.victim, s.gateway)
			s.network.Drop(s.gateway, s.victim)
		},
		end: (*stage).healNetwork,
	},
	{
		name: "hung disk", bound: singleFaultBound, nodes: 3, victimServes: true, prepare: (*stage).mountDisk,
		begin: func(s *stage) { s.mounts[s.victim].Freeze() },
		end:   func(s *stage) { s.mounts[s.victim].Thaw() },
	},
	{
		name: "dead disk", bound: singleFaultBound, nodes: 3, victimServes: true, prepare: (*stage).mountDisk,
		begin: func(s *stage) { s.mounts[s.victim].Fail() },
		end:   (*stage).remount,
	},
	{
		name: "frozen --dir", bound: singleFaultBound, nodes: 3, victimServes: true, prepare: (*stage).mountDir,
		begin: func(s *stage) { s.mounts[s.victim].Freeze() },
		end:   func(s *stage) { s.mounts[s.victim].Thaw() },
	},
	{
		name: "full --dir", bound: singleFaultBound, nodes: 3, victimServes: true, prepare: (*stage).mountDir,
		begin: func(s *stage) { s.mounts[s.victim].Fill() },
		end:   func(s *stage) { s.mounts[s.victim].Empty() },
	},
	{
		name: "dead --dir", bound: singleFaultBound, nodes: 3, victimServes: true, prepare: (*stage).mountDir,
		begin: func(s *stage) { s.mounts[s.victim].Fail() },
		end:   (*stage).remount,
	},
	{
		// A node that has nothing to log would not notice, so another one freezes.
		name: "blocked log", bound: singleFaultBound, nodes: 3, victimServes: true, prepare: (*stage).pipeLog,
		begin: func(s *stage) {
			s.logs[s.victim].Fill()
			s.other.Freeze()
		},
		end: func(s *stage) {
			s.logs[s.victim].Empty()
			s.other.Thaw()
		},
	},
	{
		name: "two copies lost", bound: hardFaultBound, nodes: 5,
		begin: func(s *stage) { s.network.Split(s.victim, s.other) },
		end:   (*stage).healNetwork,
	},
	{
		name: "no jumbo frames", bound: hardFaultBound, nodes: 3, victimServes: true, prepare: (*stage).sendJumbo,
		begin: func(s *stage) { s.network.LimitPort(s.victim, 1500) },
		end:   (*stage).healNetwork,
	},
	{
		name: "only tiny packets", bound: hardFaultBound, nodes: 3, prepare: (*stage).sendJumbo,
		begin: func(s *stage) { s.network.LimitPort(s.victim, 1000) },
		end:   (*stage).healNetwork,
	},
}

// BenchmarkStall measures the longest write under each fault, on a new cluster for each
// role of the victim. It needs root.
func BenchmarkStall(b *testing.B) {
	for _, f := range faults {
		for _, role := range []string{"follower", "leader"} {
			b.Run(f.name+"/"+role, func(b *testing.B) {
				s := newStage(b, f)
				var stalls []time.Duration
				var returning time.Duration
				for range stallRounds {
					s.cast(role)
					stalls = append(stalls, s.suffer(f).Round(10*time.Millisecond))
					returning = max(returning, s.mend(f))
				}
				name := fmt.Sprintf("%s, %s", f.name, role)
				figure{fmt.Sprint(name, " ", stalls), slices.Max(stalls).Seconds(), "s"}.atMost(f.bound.Seconds())
				figure{name + ", as it ends", returning.Seconds(), "s"}.atMost(f.bound.Seconds())
			})
		}
	}
}

// stage is a cluster with the means to harm it.
type stage struct {
	b       *testing.B
	cluster *rig.Cluster
	network *rig.Network
	mounts  map[*rig.Node]*rig.FileSystem
	logs    map[*rig.Node]*rig.LogPipe

	// The gateway is a follower, and comes to no harm. other is a third node.
	victim, gateway, other *rig.Node
}

func newStage(b *testing.B, f fault) *stage {
	s := &stage{b: b, network: rig.NewNetwork(b), mounts: map[*rig.Node]*rig.FileSystem{}, logs: map[*rig.Node]*rig.LogPipe{}}
	s.cluster = rig.NewCluster(b, f.nodes, s.network.Attach, func(n *rig.Node) {
		if f.prepare != nil {
			f.prepare(s, n)
		}
	})
	createFilled(b, s.cluster.Any(), "written", "128M")
	for _, volume := range []string{"read", "local", "late"} {
		createFilled(b, s.cluster.Any(), volume, "16M")
	}
	return s
}

func (s *stage) mountDisk(n *rig.Node) {
	s.mounts[n] = rig.NewFileSystem(s.b, "2G")
	n.Disks = []string{filepath.Join(s.mounts[n].Path, "disk")}
}

func (s *stage) mountDir(n *rig.Node) {
	s.mounts[n] = rig.NewFileSystem(s.b, "256M")
	n.Dir = filepath.Join(s.mounts[n].Path, n.Name)
}

func (s *stage) pipeLog(n *rig.Node)   { s.logs[n] = n.PipeLog() }
func (s *stage) sendJumbo(n *rig.Node) { s.network.Jumbo(n) }
func (s *stage) healNetwork()          { s.network.Heal() }

func (s *stage) remount() {
	s.victim.Kill()
	s.mounts[s.victim].Remount()
	s.victim.Start()
}

// cast gives the nodes their roles, by who leads now.
func (s *stage) cast(role string) {
	leader := s.cluster.Leader()
	followers := slices.DeleteFunc(slices.Clone(s.cluster.Nodes), func(n *rig.Node) bool { return n == leader })
	s.gateway, s.victim, s.other = followers[0], leader, followers[1]
	if role == "follower" {
		s.victim, s.other = followers[1], leader
		if len(followers) > 2 {
			s.other = followers[2]
		}
	}
}

// startGuest takes a volume, which is no stall, and keeps writing to it. finish returns
// its longest write.
func (s *stage) startGuest(n *rig.Node, volume string, depth int) (finish func() time.Duration) {
	client := n.Open(volume)
	s.timeWrite(client)
	writes := startLoad(s.b, client.Write, client.Export().Size, depth)
	return func() time.Duration {
		_, longest := writes.finish()
		rig.Check(s.b, client.Close())
		return longest
	}
}

func (s *stage) timeWrite(client *nbd.Client) time.Duration {
	ctx, cancel := context.WithTimeout(s.b.Context(), rig.Patience)
	defer cancel()
	began := time.Now()
	rig.Check(s.b, client.Write(ctx, rig.Pattern(1, 4096), 0))
	return time.Since(began)
}

// suffer begins a fault, and returns the longest write of any guest that should go on.
func (s *stage) suffer(f fault) time.Duration {
	// A node that serves reads holds a lease, which makes it the slowest to eject.
	reader, late := s.victim.Open("read"), s.gateway.Open("late")
	reads := startLoad(s.b, reader.Read, reader.Export().Size, 1)
	guests := []func() time.Duration{s.startGuest(s.gateway, "written", 4)}
	if f.victimServes {
		guests = append(guests, s.startGuest(s.victim, "local", 1))
	}
	time.Sleep(500 * time.Millisecond)

	f.begin(s)
	pastTheBound := time.After(f.bound + 500*time.Millisecond)
	reads.abandon()
	// A first write changes the catalog. Without one, a bad --dir would go unnoticed.
	longest := s.timeWrite(late)
	<-pastTheBound
	for _, finish := range guests {
		longest = max(longest, finish())
	}
	rig.Check(s.b, late.Close())
	return longest
}

// mend ends a fault, and returns the longest write as the victim comes back.
func (s *stage) mend(f fault) time.Duration {
	finish := s.startGuest(s.gateway, "written", 1)
	f.end(s)
	time.Sleep(time.Second)
	longest := finish()
	s.cluster.AwaitHealthy()
	return longest
}
