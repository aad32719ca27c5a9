package measure

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/test/rig"
)

const (
	stallRounds = 3
	// stallWindow is how long new writes begin after a fault. It is past the target.
	stallWindow = 2500 * time.Millisecond
)

type fault struct {
	name       string
	begin, end func(*rig.Node)
}

func BenchmarkStall(b *testing.B) {
	network := rig.NewNetwork(b)
	c := rig.NewCluster(b, 3, network.Attach, roomy)
	createFilled(b, c.Any(), "written", "128M")
	createFilled(b, c.Any(), "read", "16M")
	var returning time.Duration
	for _, f := range []fault{
		{"kill -9", func(n *rig.Node) { n.Kill() }, (*rig.Node).Start},
		{"SIGSTOP", (*rig.Node).Freeze, (*rig.Node).Thaw},
		{"partition", func(n *rig.Node) { network.Split(n) }, func(*rig.Node) { network.Heal() }},
	} {
		for _, role := range []string{"follower", "leader"} {
			var stalls []time.Duration
			for range stallRounds {
				away, back := stall(b, c, f, role)
				stalls, returning = append(stalls, away.Round(10*time.Millisecond)), max(returning, back)
			}
			figure{fmt.Sprintf("write stall, %s of a %s %v", f.name, role, stalls), slices.Max(stalls).Seconds(), "s"}.atMost(2)
		}
	}
	figure{"write stall as a node returns", returning.Seconds(), "s"}.atMost(2)
}

// stall returns the longest write as a node goes away, and as it comes back.
func stall(b *testing.B, c *rig.Cluster, f fault, role string) (away, back time.Duration) {
	victim := c.Leader()
	followers := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == victim })
	if role == "follower" {
		victim = followers[1]
	}
	// A node that serves reads holds a lease, which makes it the slowest to eject.
	reader, writer := victim.Open("read"), followers[0].Open("written")
	reads := startLoad(b, reader.Read, reader.Export().Size, 1)
	rig.Check(b, writer.Write(b.Context(), rig.Pattern(1, 4096), 0)) // Taking the volume is no stall.
	writes := startLoad(b, writer.Write, writer.Export().Size, 4)
	time.Sleep(500 * time.Millisecond)

	f.begin(victim)
	reads.abandon()
	time.Sleep(stallWindow)
	_, away = writes.finish()

	writes = startLoad(b, writer.Write, writer.Export().Size, 1)
	f.end(victim)
	time.Sleep(time.Second)
	_, back = writes.finish()
	_ = reader.Close() // Its node may have been killed.
	rig.Check(b, writer.Close())
	c.AwaitHealthy()
	return away, back
}
