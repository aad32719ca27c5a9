package e2e

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func TestBenchMeasuresAndLeavesOnlyWhatWasThere(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n, witness, data := c.Nodes[2], c.Nodes[0], rig.Pattern(1, 2*mib)
	n.Run("volume", "create", "db", "2M")
	n.Write("db", 0, data)

	r := rig.JSON[api.BenchResult](n, "bench", "--size", "4M", "--duration", "20ms")
	var names []string
	for _, s := range slices.Concat([]api.NamedSpeed{{Name: r.Policy, Speed: r.Volume}}, r.Disks, r.Links) {
		names = append(names, strings.Split(s.Name, ":")[0])
		if min(s.FillBytesPerSecond, s.SeqReadBytesPerSecond, s.Read1IOPS, s.Read16IOPS, s.Commit1IOPS, s.Write16IOPS) <= 0 {
			t.Errorf("a figure is missing: %+v", s)
		}
	}
	if want := []string{"3 copies", "n1", "n2", "n3", "n1", "n2"}; !slices.Equal(names, want) {
		t.Errorf("it measured %q, want %q", names, want)
	}
	awaitNoScratch(t, witness, len(data))

	startLongBench(t, n).Signal(syscall.SIGINT)
	awaitNoScratch(t, witness, len(data))

	startLongBench(t, n)
	n.Kill()
	witness.Try("bench", "--size", "4M").Want(t, 1, "the cluster is", "kelpie status")
	n.Start()
	awaitNoScratch(t, witness, len(data))

	for _, n := range c.Nodes {
		n.Verify("db", 0, data)
		files, err := os.ReadDir(n.Disks[0])
		if err != nil || slices.ContainsFunc(files, func(f os.DirEntry) bool { return strings.HasPrefix(f.Name(), "bench") }) {
			t.Errorf("the disk of %s has %v (%v)", n.Name, files, err)
		}
	}
}

// startLongBench returns a bench once its scratch volume holds data. Left alone, it
// would outlast the test's patience.
func startLongBench(t *testing.T, n *rig.Node) *rig.Process {
	t.Helper()
	p := rig.Start(t, rig.Binary(t), "--dir", n.Dir, "bench", "--size", "4M", "--duration", "1m")
	rig.Await(t, "a scratch volume", func() bool {
		if !p.Running() {
			t.Fatal("the bench has ended")
		}
		return slices.ContainsFunc(allVolumes(t, n), func(v api.Volume) bool { return v.Unnamed != "" && v.StoredBytes > 0 })
	})
	return p
}

// awaitNoScratch waits until the cluster has one volume, and its disks hold no more
// than that one's three copies and their maps.
func awaitNoScratch(t *testing.T, n *rig.Node, size int) {
	t.Helper()
	rig.Await(t, "the scratch volume to go", func() bool {
		s := n.Status()
		return s.Health == api.OK && len(allVolumes(t, n)) == 1 && s.UsedBytes < int64(3*size+mib)
	})
}

func allVolumes(t *testing.T, n *rig.Node) []api.Volume {
	t.Helper()
	volumes, err := api.ListAllVolumes.Call(t.Context(), api.Client{Dir: n.Dir}, api.None{})
	rig.Check(t, err)
	return volumes
}

func TestBenchRefusesWhatTheClusterCannotBear(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1, func(n *rig.Node) { n.DiskSize = "64M" }).Any()
	n.Try("bench").Want(t, 1, "needs 3 zones", "--copies 1")
	n.Try("bench", "--copies", "1", "--size", "57M").Want(t, 1, "short of space", "Use --size 56M or less.")
	n.Try("bench", "--copies", "1", "--size", "256").Want(t, 2, "at least 1 MiB")
	n.Try("bench", "--copies", "1", "--duration", "0").Want(t, 2, "--duration")
	n.Try("bench", "--copies", "1", "--duration", "1h").Want(t, 2, "at most 1m")
}

func TestAdminSocketServesProfiles(t *testing.T) {
	t.Parallel()
	n := rig.NewNode(t, "n1")
	n.Start()
	dial := func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", api.SocketPath(n.Dir))
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, Timeout: rig.Patience}
	answer, err := client.Get("http://kelpie/debug/pprof/goroutine?debug=1")
	rig.Check(t, err)
	defer answer.Body.Close()
	profile, err := io.ReadAll(answer.Body)
	rig.Check(t, err)
	rig.Contains(t, string(profile), "goroutine profile", "kelpie/cluster.Serve")
}
