package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/test/rig"
)

// A fixture is a directory of what one release left behind, which every later one
// must open. Its keys are those of a cluster that was made for the purpose.
const (
	// fixtureCluster has the directories of three nodes that were killed, and of a client.
	fixtureCluster = "cluster.tar.gz"
	// fixtureSums has the SHA-256 of each export, as its writer meant it.
	fixtureSums = "sums.json"
)

// fixtureStreams restore the snapshots of the volume "base", in this order.
var fixtureStreams = []string{"base@one.stream.gz", "base@two.stream.gz"}

func newestFixture() string { return fmt.Sprint("testdata/format-", catalog.NewestFormat) }

func sum(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

// onEveryFixture gives test the absolute path of each, and its sums.
func onEveryFixture(t *testing.T, test func(t *testing.T, dir string, sums map[string]string)) {
	t.Parallel()
	dirs, _ := filepath.Glob("testdata/format-*")
	if !slices.Contains(dirs, newestFixture()) {
		t.Fatalf("%s is missing; run make fixture", newestFixture())
	}
	for _, dir := range dirs {
		t.Run(filepath.Base(dir), func(t *testing.T) {
			dir, err := filepath.Abs(dir)
			rig.Check(t, err)
			text, err := os.ReadFile(filepath.Join(dir, fixtureSums))
			rig.Check(t, err)
			var sums map[string]string
			rig.Check(t, json.Unmarshal(text, &sums))
			test(t, dir, sums)
		})
	}
}

func checkSum(t *testing.T, n *rig.Node, export, want string) {
	t.Helper()
	client := n.Open(export)
	data := make([]byte, client.Export().Size)
	rig.Check(t, client.Read(t.Context(), data, 0))
	rig.Check(t, client.Close())
	if got := sum(data); got != want {
		t.Errorf("through %s, %s has the sum %s, not %s", n.Name, export, got, want)
	}
}

// settledIn is an option that keeps a node in home, at the same address every time.
func settledIn(home string, network *rig.Network) func(*rig.Node) {
	return func(n *rig.Node) {
		n.Dir = filepath.Join(home, n.Name)
		n.Disks, n.NBD = []string{filepath.Join(n.Dir, "data")}, "127.0.0.1:10809"
		withTLS(n)
		network.Attach(n)
	}
}

func TestClusterOfEveryReleaseOpens(t *testing.T) {
	onEveryFixture(t, func(t *testing.T, dir string, sums map[string]string) {
		home := rig.Dir(t)
		rig.Run(t, "tar", "-x", "--no-same-owner", "-f", filepath.Join(dir, fixtureCluster), "-C", home)
		settle := settledIn(home, rig.NewNetwork(t))
		var nodes []*rig.Node
		for _, name := range []string{"n1", "n2", "n3"} {
			n := rig.NewNode(t, name)
			settle(n)
			n.Start()
			nodes = append(nodes, n)
		}
		n := nodes[0]
		n.Run("cluster", "wait")
		// Each node converts its own catalog, and starts from the result.
		for _, n := range nodes {
			rig.Await(t, n.Name+" to have the log file alone", func() bool {
				files, _ := filepath.Glob(filepath.Join(n.Dir, "catalog", "*"))
				return len(files) == 1 && filepath.Base(files[0]) == "log"
			})
			n.Restart()
			n.Run("cluster", "wait")
		}
		// A scrub would mend what this release misreads, so nothing may need it.
		if scrub := rig.JSON[api.ScrubResult](n, "scrub"); scrub.Repaired != 0 || scrub.CheckedBytes == 0 {
			t.Errorf("the scrub gave %+v", scrub)
		}
		for export, want := range sums {
			checkSum(t, n, export, want)
		}
		rig.Contains(t, n.Run("volume", "limit", "clone"), "5000 IOPS")
		rig.Contains(t, n.Run("cluster", "set"), "rebuild-after 7m")
		rig.Run(t, slices.Concat(n.Wrapper, credentials(filepath.Join(home, "vm")).qemuIO(n.NBD, "clone", "write -P 7 0 4k"))...)
		nodes[1].Verify("clone", 0, bytes.Repeat([]byte{7}, 4096))

		// Without a node, some of the coded volume must come from its parity.
		nodes[2].Stop()
		checkSum(t, n, "coded", sums["coded"])
	})
}

func TestBackupOfEveryReleaseIsRestored(t *testing.T) {
	onEveryFixture(t, func(t *testing.T, dir string, sums map[string]string) {
		d := newDesk(t, rig.NewCluster(t, 1).Any())
		for _, stream := range fixtureStreams {
			d.sh(`gunzip < "$1" | kelpie snapshot receive base --copies 1`, filepath.Join(dir, stream))
		}
		for _, export := range []string{"base@one", "base@two"} {
			checkSum(t, d.Node, export, sums[export])
		}
	})
}
