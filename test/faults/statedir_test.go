package faults

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/test/rig"
)

// editFile changes a file of a node that is stopped.
func editFile(t *testing.T, path string, edit func([]byte) []byte) {
	t.Helper()
	before, err := os.ReadFile(path)
	rig.Check(t, err)
	after := edit(slices.Clone(before))
	if bytes.Equal(after, before) {
		t.Fatalf("%s has nothing to change", path)
	}
	rig.Check(t, os.WriteFile(path, after, 0o600))
}

// flipVolumeName flips one bit, which makes "db" into "dc".
func flipVolumeName(log []byte) []byte {
	return bytes.ReplaceAll(log, []byte(`"Name":"db"`), []byte(`"Name":"dc"`))
}

// stopWithLogFile stops a node once its log has the second format, and returns the file's path.
func stopWithLogFile(t *testing.T, n *rig.Node) string {
	t.Helper()
	path := filepath.Join(n.Dir, "catalog", "log")
	rig.Await(t, path, func() bool {
		_, err := os.Stat(path)
		return err == nil
	})
	n.Stop()
	return path
}

// withVolume makes the volume "db", and returns what it holds.
func withVolume(c *rig.Cluster, flags ...string) []byte {
	data := rig.Pattern(1, mib)
	c.Any().Run(append([]string{"volume", "create", "db", "64M"}, flags...)...)
	c.Any().Write("db", 0, data)
	return data
}

func TestF19NodeWithAFlippedBitFetchesTheCatalogAgain(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n, data := c.Nodes[1], withVolume(c)
	n.Verify("db", 0, data)
	editFile(t, stopWithLogFile(t, n), flipVolumeName)
	n.Start()
	n.Verify("db", 0, data)
	awaitProblem(t, n, "node n2 has replaced its copy of the catalog")

	// It votes again.
	c.Nodes[0].Kill()
	n.Run("snapshot", "create", "db@after")
	c.Nodes[2].Verify("db@after", 0, data)
}

// The release's entries have no checksums, so only the comparison of catalogs can find this.
func TestF19BitThatFlippedUnderTheReleaseIsFoundByTheUpgrade(t *testing.T) {
	t.Parallel()
	release := rig.Release(t)
	c := rig.NewCluster(t, 3, func(n *rig.Node) { n.Program = release })
	wrong, data := c.Nodes[1], withVolume(c)
	wrong.Verify("db", 0, data)
	wrong.Stop()
	editFile(t, filepath.Join(wrong.Dir, "catalog", "log.db"), flipVolumeName)
	wrong.Start()
	wrong.Verify("dc", 0, data)

	for _, n := range []*rig.Node{c.Nodes[0], wrong, c.Nodes[2]} {
		n.Stop()
		n.Program = rig.Binary(t)
		n.Start()
	}
	wrong.Wait().Want(t, 1, "catalog differs from that of the other nodes", "start it again")
	wrong.Start()
	for _, n := range c.Nodes {
		n.Verify("db", 0, data)
	}
	awaitProblem(t, wrong, "node n2 has replaced its copy of the catalog: its catalog differed")
}

func TestF29GuestsGoOnWhateverHappensToTheLeadersDirectory(t *testing.T) {
	t.Parallel()
	for _, fault := range []struct {
		name, state string
		begin       func(*rig.FileSystem)
		end         func(*rig.FileSystem, *rig.Node)
	}{
		{"frozen", "is frozen", (*rig.FileSystem).Freeze, func(fs *rig.FileSystem, _ *rig.Node) { fs.Thaw() }},
		{"full", "is full", (*rig.FileSystem).Fill, func(fs *rig.FileSystem, n *rig.Node) {
			n.Restart() // It needs no space to start.
			n.Verify("db", 0, rig.Pattern(2, mib))
			fs.Empty()
		}},
		// Kernels differ in the error that this gives.
		{"read-only", "", (*rig.FileSystem).Abort, func(fs *rig.FileSystem, n *rig.Node) {
			n.Kill()
			fs.Remount()
			n.Start()
		}},
	} {
		t.Run(fault.name, func(t *testing.T) {
			mounts := map[*rig.Node]*rig.FileSystem{}
			c := rig.NewCluster(t, 3, func(n *rig.Node) {
				mounts[n] = rig.NewFileSystem(t, "32M")
				n.Dir = filepath.Join(mounts[n].Path, n.Name)
			})
			victim := c.Leader()
			others := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == victim })
			victim.Run("volume", "create", "here", "1G")
			guest := victim.Open("here")
			before := scatter(t, guest, 1, 8)

			fault.begin(mounts[victim])
			// The victim's disk and gateway must follow a catalog that it cannot save.
			others[0].Run("volume", "create", "db", "64M")
			data := rig.Pattern(2, mib)
			others[0].Write("db", 0, data)
			victim.Write("db", mib, data)
			victim.Verify("db", 0, slices.Concat(data, data))
			others[1].Run("snapshot", "create", "here@during")
			during := scatter(t, guest, 2, 8)
			before(guest)
			awaitProblem(t, others[0], "the file system of "+victim.Dir+" on node "+victim.Name+" "+fault.state)
			rig.Check(t, guest.Close())

			fault.end(mounts[victim], victim)
			c.AwaitHealthy()
			others[0].Kill() // The victim votes again.
			victim.Run("snapshot", "create", "here@after")
			during(victim.Open("here@after"))
		})
	}
}

// The release would take what is left of the log for all of it, and vote.
func TestF20NodeThatIsFetchingTheCatalogCannotGoBackToTheRelease(t *testing.T) {
	t.Parallel()
	release, current := rig.Release(t), rig.Binary(t)
	c := rig.NewCluster(t, 3, func(n *rig.Node) { n.Program = release })
	n, data := c.Nodes[1], withVolume(c)
	c.KillAll()
	editFile(t, filepath.Join(n.Dir, "catalog", "log.db"), func(db []byte) []byte { return db[:9<<10] })
	n.Program = current
	n.Start()
	awaitProblem(t, n, "node n2 has lost its copy of the catalog")
	n.Stop()
	n.Program = release
	rig.Try(t, n.Command()...).Want(t, 1, "upgrade kelpie on this node")

	n.Program = current
	c.StartAll()
	awaitProblem(t, n, "has replaced its copy of the catalog")
	n.Stop()
	n.Program = release
	n.Start()
	n.Verify("db", 0, data)
}
