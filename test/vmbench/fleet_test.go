package vmbench

import (
	"encoding/csv"
	"flag"
	"math"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

var withCeph = flag.Bool("ceph", false, "start a Ceph, and test the back end rbd")

func TestSmallGuest(t *testing.T) {
	t.Parallel()
	c, uris := rig.NewCluster(t, 3, func(n *rig.Node) { n.DiskSize = "2G" }), []string{startLibvirt(t), startLibvirt(t)}
	importGuest(t, c.Nodes[0])
	t.Run("boots on two hosts", func(t *testing.T) { bootOnTwoHosts(t, c.Nodes[0], uris) })
	t.Run("is replayed through two gateways", func(t *testing.T) { replayThroughTwoGateways(t, c, uris[:1]) })
	t.Run("runs fio", func(t *testing.T) { runFio(t, c.Nodes[0], uris[:1]) })
}

func bootOnTwoHosts(t *testing.T, n *rig.Node, uris []string) {
	r := start(t, n, uris, "boot", "--image", "guest@v1", "--vms", "2", "--backends", "thin,qcow2").ends(0)
	fleets := r.fleets(2)
	fleets[0].checkBooted(t, "thin", 2)
	fleets[0].checkFetched(t, 1)
	fleets[1].checkBooted(t, "qcow2", 2)
	for i, vm := range fleets[0].Machines {
		// To unmount is to write.
		if vm.Host != uris[i] || vm.Shutdown.Written == 0 || fleets[i].Shutdown.Mean <= 0 {
			t.Errorf("a VM is %+v, and a fleet shut down in %+v", vm, fleets[i].Shutdown)
		}
	}
	if rows, err := csv.NewReader(strings.NewReader(r.file("vms.csv"))).ReadAll(); err != nil || len(rows) != 1+4 {
		t.Errorf("the CSV has %q: %v", rows, err)
	}
	rig.Contains(t, r.file("result.json"), "processor_percent", "disk_bytes_per_second", "network_bytes_per_second")
	rig.Contains(t, r.file("report.html"), "4 VMs in 2 fleets, none failed", "Mean boot", "2 VMs on qcow2", "Processors busy")
}

func replayThroughTwoGateways(t *testing.T, c *rig.Cluster, uris []string) {
	n := c.Nodes[0]
	first := start(t, n, uris, "replay", "--image", "guest@v1", "--vms", "24", "--cold", "--socket", n.Socket(), "--socket", c.Nodes[1].Socket()).ends(0)
	storm := first.fleets(1)[0]
	storm.checkBooted(t, "thin", 24)
	storm.checkFetched(t, 2)

	replay := func(args ...string) []fleet {
		noLibvirt := "qemu+unix:///session?socket=" + filepath.Join(first.work, "none")
		args = append([]string{"replay", "--image", "guest@v1", "--trace", filepath.Join(first.out, "trace.json"), "--libvirt", noLibvirt}, args...)
		return start(t, n, nil, args...).ends(0).fleets(2)
	}

	// Clones that keep step share each fetch even without a cache. A latecomer needs one.
	apart := replay("--vms", "1,1", "--socket", c.Nodes[2].Socket())
	if early, late := apart[0].Gateways[2].Worth, apart[1].Gateways[2].Worth; early < 0.8 || early+late > 1.3 {
		t.Errorf("one VM fetched %.2f boots' worth, and a later one %.2f", early, late)
	}

	again := replay("--vms", "1", "--backends", "full,qcow2")
	again[0].checkBooted(t, "full", 1)
	again[1].checkBooted(t, "qcow2", 1)
	if copied := again[0].Machines[0].Clone.Written; copied < payload {
		t.Errorf("a full copy took %d bytes", copied)
	}
	if again[1].Machines[0].Boot != storm.Machines[0].Boot {
		t.Errorf("one trace carried %+v, and then %+v", storm.Machines[0].Boot, again[1].Machines[0].Boot)
	}
}

func runFio(t *testing.T, n *rig.Node, uris []string) {
	f := start(t, n, uris, "io", "--image", "guest@v1", "--vms", "1", "--size", "4M", "--time", "500ms", "--block-size", "8K", "--writes", "100").ends(0).fleets(1)[0]
	f.checkBooted(t, "thin", 1)
	if vm := f.Machines[0]; f.Rate.IOPS <= 0 || math.Abs(f.Rate.Bytes/f.Rate.IOPS-8192) > 100 || vm.Fill.Written < 4*mib || vm.Work.Written < 8192 {
		t.Errorf("fio ran at %+v, in %+v", f.Rate, vm)
	}
}

// With four nodes the gateway lacks a quarter of the image, and fetches that from others.
func TestKillingAStorageNodeInABootStormFailsNoVM(t *testing.T) {
	c := rig.NewCluster(t, 4)
	victim, gateway := c.Leader(), c.Nodes[0]
	if gateway == victim {
		gateway = c.Nodes[1]
	}
	importGuest(t, gateway)
	r := start(t, gateway, []string{startLibvirt(t)}, "boot", "--image", "guest@v1", "--vms", "3", "--ready", "console", "--pattern", "^kelpie-guest: ready$")

	// The first is loading its kernel then. None has mounted its root, or read the payload.
	r.await("the storm to begin", func() bool { return fetched(t, gateway) > 8*mib })
	victim.Kill()
	atDeath := fetched(t, gateway)

	r.ends(0).fleets(1)[0].checkBooted(t, "thin", 3)
	if since := fetched(t, gateway) - atDeath; since < 8*mib {
		t.Errorf("only %d bytes were fetched after the node died, so the storm was over", since)
	}
}

func fetched(t *testing.T, n *rig.Node) int64 {
	t.Helper()
	traffic, err := api.GetTraffic.Call(t.Context(), api.Client{Dir: n.Dir}, api.None{})
	rig.Check(t, err)
	for _, node := range traffic.Nodes {
		if node.Name == n.Name {
			return node.FetchedBytes
		}
	}
	t.Fatalf("%s does not count its own traffic", n.Name)
	return 0
}

func TestRBD(t *testing.T) {
	if !*withCeph {
		t.Skip("make test-rbd runs it")
	}
	n, uris := rig.NewCluster(t, 3).Any(), []string{startLibvirt(t)}
	importGuest(t, n)
	config := startCeph(t)
	rig.Run(t, "rbd", "--conf", config, "create", "--size", "1M", "vmbench-bystander")
	for _, command := range []string{"boot", "replay"} {
		start(t, n, uris, command, "--image", "guest@v1", "--vms", "2", "--backends", "rbd", "--ceph", config).ends(0).fleets(1)[0].checkBooted(t, "rbd", 2)
	}
	if images := rig.Run(t, "rbd", "--conf", config, "list"); images != "vmbench-bystander\n" {
		t.Errorf("the pool has %q", images)
	}
}

// startCeph returns the configuration of a Ceph with one OSD.
func startCeph(t *testing.T) string {
	t.Helper()
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	rig.Check(t, err)
	_, port, _ := net.SplitHostPort(l.Addr().String())
	rig.Check(t, l.Close())
	t.Setenv("CEPH_PEER_PORT", port)
	script, dir := filepath.Join(rig.Root(), "scripts", "ceph-peer"), filepath.Join(rig.Dir(t), "ceph")
	t.Cleanup(func() { rig.Run(t, script, "down", dir) })
	rig.Run(t, script, "up", dir, "1")
	return filepath.Join(dir, "ceph.conf")
}
