package sim_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// startWrite starts a write, and returns once it has waited just over 5 s.
func (c scene) startWrite(v *sim.Volume) (result func() error) {
	c.Helper()
	done, ctx := make(chan error, 1), c.Patiently()
	go func() { done <- v.TryWrite(ctx, 0, sim.Pattern(99, ids.BlockSize)) }()
	select {
	case err := <-done:
		c.Fatalf("the write should have waited, and returned %v", err)
	case <-time.After(5*time.Second + time.Millisecond):
	}
	return func() error { return <-done }
}

// tells ends the test unless a node's status, right now, has one problem with every phrase.
func (c scene) tells(node string, phrases ...string) {
	c.Helper()
	status := c.Node(node).Admin().Status(c.Context())
	if status.Health == api.OK || !slices.ContainsFunc(status.Problems, func(p string) bool { return hasAll(p, phrases) }) {
		c.Fatalf("on %s, status is %s with %q; want a problem with %q", node, status.Health, status.Problems, phrases)
	}
}

func TestStallOnASlowDiskShowsOnEveryNode(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.CreateCopies("db", 4*sim.MiB, 1)
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		holder := c.holders(v, 0)[0]
		holder.Disks[0].Hang()
		result := c.startWrite(v)
		for _, n := range c.Nodes() {
			c.tells(n.Name, `requests to volume "db" have waited 5s on node n1`, "disk "+holder.Name+":/disk1 (down, and too few copies")
		}
		holder.Disks[0].Release()
		c.OK(result())
		c.healed(v)
	})
}

func TestStallWithoutAQuorumNamesBothCauses(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.CreateCopies("db", 4*sim.MiB, 5)
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		for _, name := range []string{"n3", "n4", "n5"} {
			c.Kill(name)
		}
		c.startWrite(v)
		c.tells("n2", `volume "db"`, "no quorum", "disk n3:/disk1, disk n4:/disk1, disk n5:/disk1 (not reachable from n1)")
	})
}

func TestStallOfAFirstWriteNamesTheCatalog(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("db", 4*sim.MiB)
		v.Read(0, ids.BlockSize)
		c.Kill("n2")
		c.Kill("n3")
		c.startWrite(v)
		c.tells("n1", `volume "db"`, "no quorum", "has yet to make the client the writer")
	})
}

func TestStallOfAGatewayThatTheAskingNodeCannotReachIsStillNamed(t *testing.T) {
	play(t, 4, func(c scene) {
		v := c.CreateCopies("db", 4*sim.MiB, 1).Via("n4")
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		holder := c.holders(v, 0)[0]
		holder.Disks[0].Hang()
		defer holder.Disks[0].Release()
		asking := c.follower("n4").Name
		c.Net.Cut(asking, "n4")
		c.startWrite(v)
		c.tells(asking, `requests to volume "db"`, "on node n4")
		c.tells(asking, "node n4 does not answer "+asking, "Check the link")
	})
}

func TestVolumesOfAGatewayThatIsCutOffAreNamed(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("db", 4*sim.MiB).Via("n3")
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		c.Net.Isolate("n3")
		c.startWrite(v)
		c.tells("n3", `requests to volume "db"`, "no quorum")
		for range 2 { // Before its claim lapses, and after.
			c.tells("n1", "node n3 is down", `volume "db"`)
			time.Sleep(20 * time.Second)
		}
	})
}

func TestWaitForAnotherWriterIsNoStall(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("db", 4*sim.MiB)
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		result := c.startWrite(v.Via("n2"))
		time.Sleep(10 * time.Second)
		if status := c.status(); status.Health != api.OK {
			c.Fatalf("status has %s", strings.Join(status.Problems, "\n"))
		}
		v.Close()
		c.OK(result())
	})
}

func TestStalledReadOfACloneNamesItsOriginsDisk(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.CreateCopies("base", 4*sim.MiB, 1)
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		holder := c.holders(v, 0)[0]
		layers := layered(c)
		clone := layers.clone(layers.snapshot(v, "v1"), "db").Via(c.follower(holder.Name).Name)
		c.Kill(holder.Name)
		c.waits(func(ctx context.Context) error {
			_, err := clone.TryRead(ctx, 0, ids.BlockSize)
			return err
		})
		c.says(api.Unavailable, `requests to volume "db" have waited`, "they wait for disk "+holder.Name)
	})
}
