package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

// filled returns a cluster whose volume "a" holds data on every node.
func filled(t *testing.T, options ...func(*rig.Node)) (c *rig.Cluster, data []byte) {
	c, data = rig.NewCluster(t, 3, options...), rig.Pattern(1, 24*mib)
	c.Any().Run("volume", "create", "a", "64M")
	c.Any().Write("a", 0, data)
	return c, data
}

// refusesToStart checks that the node exits with these words, and makes no file.
func refusesToStart(t *testing.T, n *rig.Node, phrases ...string) {
	t.Helper()
	homes := []string{filepath.Dir(n.Dir)}
	for _, path := range n.Disks {
		homes = append(homes, filepath.Dir(path))
	}
	before := listing(t, homes...)
	rig.Try(t, n.Command()...).Want(t, 1, phrases...)
	if after := listing(t, homes...); after != before {
		t.Fatalf("a refused start changed\n%s\ninto\n%s", before, after)
	}
}

func awaitProblem(t *testing.T, n *rig.Node, phrase string) {
	t.Helper()
	rig.Await(t, "the problem "+phrase, func() bool { return strings.Contains(strings.Join(n.Status().Problems, "\n"), phrase) })
}

func diskIDs(n *rig.Node) (ids []string) {
	for _, d := range rig.JSON[[]api.Disk](n, "disk", "list") {
		ids = append(ids, d.ID)
	}
	return slices.Sorted(slices.Values(ids))
}

func TestNodeReturnsAtANewAddressWithANewName(t *testing.T) {
	t.Parallel()
	c, data := filled(t)
	n := c.Nodes[2]
	n.Kill()
	n.Listen, n.Name = rig.Address(), "moved"
	n.Start()
	rig.Await(t, "the new labels", func() bool {
		return slices.ContainsFunc(c.Any().Status().Nodes, func(got api.Node) bool {
			return got.ID == 3 && got.Name == n.Name && got.Address == n.Listen
		})
	})
	c.AwaitHealthy()

	// The others remember where it went, though they cannot read their catalogs yet.
	c.KillAll()
	c.Nodes[0].Listen = rig.Address()
	c.Nodes[0].Start()
	n.Start()
	n.Verify("a", 0, data)

	n.Stop()
	c.Nodes[1].Start()
	n.Name = "n2"
	rig.Try(t, n.Command()...).Want(t, 1, `another node is already named "n2"`)
}

func TestWipedNodeComesBackAsANewOne(t *testing.T) {
	t.Parallel()
	c, data := filled(t)
	n := c.Nodes[2]
	n.Stop()
	rig.Check(t, os.RemoveAll(n.Dir))
	refusesToStart(t, n, "was wiped", "kelpie node remove")
	rig.Check(t, os.RemoveAll(n.Disks[0]))

	n.Start()
	n.Try("cluster", "join", c.Token()).Want(t, 1, `already named "n3"`, "kelpie node remove n3")
	c.Any().Run("node", "remove", "n3", "--yes")
	n.Run("cluster", "join", c.Token())
	c.AwaitHealthy()
	c.Nodes[0].Kill()
	n.Verify("a", 0, data)
	if used := rig.JSON[[]api.Node](n, "node", "list")[2].UsedBytes; used < int64(len(data)) {
		t.Fatalf("the new node holds %d bytes", used)
	}
}

func TestRemovedNodeIsToldSo(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 4)
	running, stopped := c.Nodes[2], c.Nodes[3]
	stopped.Stop()
	c.Any().Run("node", "remove", stopped.Name, "--yes")
	c.Any().Run("node", "remove", running.Name, "--yes")
	rig.Try(t, stopped.Command()...).Want(t, 1, "removed from the cluster")
	running.Wait().Want(t, 1, "removed from the cluster")
	c.AwaitHealthy()
}

func TestUnmountedDiskIsNotTakenForAnEmptyOne(t *testing.T) {
	t.Parallel()
	c, data := filled(t)
	n := c.Nodes[2]
	path, before := n.Disks[0], diskIDs(n)
	unmount := func() {
		n.Stop()
		rig.Check(t, os.Rename(path, path+".away"))
		rig.Check(t, os.Mkdir(path, 0o755))
		n.Start()
		awaitProblem(t, c.Any(), "may not be mounted")
		n.Verify("a", 0, data)
	}

	unmount()
	n.Stop()
	rig.Check(t, os.Remove(path)) // This fails unless it is still empty.
	rig.Check(t, os.Rename(path+".away", path))
	n.Start()
	c.AwaitHealthy()
	if after := diskIDs(n); !slices.Equal(after, before) {
		t.Fatalf("the disks were %v, and are %v", before, after)
	}

	unmount()
	n.Run("disk", "remove", n.Name+":"+path, "--yes")
	n.Restart()
	c.AwaitHealthy()
	if after := diskIDs(n); len(after) != 3 || slices.Equal(after, before) {
		t.Fatalf("the disks were %v, and after a replacement are %v", before, after)
	}
	n.Verify("a", 0, data)
}

func TestDisksAreKnownByTheirLabels(t *testing.T) {
	t.Parallel()
	c, data := filled(t, withDisks(t, 2))
	n, neighbour, stranger := c.Nodes[2], c.Nodes[1], rig.NewCluster(t, 1).Nodes[0]
	own, before := n.Disks, diskIDs(n)
	n.Stop()
	stranger.Stop()

	clone, link, blank := filepath.Join(rig.Dir(t), "clone"), filepath.Join(rig.Dir(t), "link"), filepath.Join(rig.Dir(t), "blank")
	rig.Run(t, "cp", "-a", "--sparse=always", own[0], clone)
	rig.Check(t, os.Symlink(own[0], link))
	for extra, says := range map[string]string{
		stranger.Disks[0]: "another cluster", neighbour.Disks[0]: "another node", clone: "a copy", link: "same disk",
	} {
		n.Disks = slices.Concat([]string{blank}, own, []string{extra})
		refusesToStart(t, n, extra, says)
	}

	n.Disks = own[:1]
	n.Start()
	awaitProblem(t, c.Any(), "restart the node with a --disk for it")
	n.Stop()

	n.Disks = own
	for _, move := range [][2]string{{own[0], blank}, {own[1], own[0]}, {blank, own[1]}} {
		rig.Check(t, os.Rename(move[0], move[1]))
	}
	n.Start()
	c.AwaitHealthy()
	n.Verify("a", 0, data)
	if after := diskIDs(n); !slices.Equal(after, before) {
		t.Fatalf("the disks were %v, and after a swap are %v", before, after)
	}
}

func TestSecondDaemonIsRefusedAndTheFirstGoesOn(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Nodes[0]
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	refusesToStart(t, n, "in use by another kelpie daemon")

	twin := rig.NewNode(t, n.Name)
	twin.Disks = n.Disks
	rig.Run(t, "cp", "-a", n.Dir, twin.Dir)
	rig.Run(t, "find", twin.Dir, "-type", "s", "-delete")
	refusesToStart(t, twin, "in use by another process")

	n.Write("a", 0, rig.Pattern(1, mib))
	n.Verify("a", 0, rig.Pattern(1, mib))
	n.Run("cluster", "wait")
}
