package e2e

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

// hasPolicy checks a volume's policy and its bytes.
func (d desk) hasPolicy(volume string, scheme api.Scheme, want []byte) {
	d.t.Helper()
	if got := d.info(volume).Scheme; got != scheme {
		d.t.Fatalf("%s has the policy %+v, not %+v", volume, got, scheme)
	}
	d.holds(volume, want)
}

func TestDataMovesBetweenPolicies(t *testing.T) {
	t.Parallel()
	d, golden := newDesk(t, rig.NewCluster(t, 3).Any()), guestDisk()
	coded, cauchy := api.Scheme{EC: "2+1", Matrix: api.Vandermonde}, api.Scheme{EC: "2+1", Matrix: api.Cauchy}
	d.put("raw", golden)
	d.fails("kelpie volume import raw golden --ec 4+2", "needs 6 zones and the cluster has 3", "use --ec 2+1")
	d.sh("kelpie volume import raw golden --ec 2+1; kelpie snapshot create golden@s; kelpie volume export golden@s - | cmp - raw")
	d.hasPolicy("golden", coded, golden)
	d.sh("kelpie volume clone golden@s same")
	d.hasPolicy("same", coded, golden)

	// A coded image under a replicated clone, under a coded one.
	disk := slices.Clone(golden)
	write := func(volume string, off int, text string) {
		d.Write(volume, int64(off), []byte(text))
		copy(disk[off:], text)
	}
	d.sh("kelpie volume clone golden@s plain --copies 2")
	write("plain", 5000, "in copies")
	d.hasPolicy("plain", api.Scheme{Copies: 2}, disk)
	d.sh("kelpie snapshot create plain@s; kelpie volume clone plain@s a --ec 2+1 --matrix cauchy; kelpie snapshot create a@old")
	write("a", 4*mib-3, "across two objects")
	write("a", 100, "beside a block of the parent")
	d.hasPolicy("a", cauchy, disk)

	d.sh(`kelpie snapshot create a@new; kelpie snapshot send a@new --from old > changes
		kelpie snapshot send a@old | tee full | kelpie snapshot receive b --ec 2+1; kelpie snapshot receive c < full`)
	d.fails("kelpie snapshot receive b --ec 2+1 --matrix cauchy < changes", "has 2+1 coding, which an incremental stream cannot change")
	d.sh("kelpie snapshot receive b < changes; kelpie snapshot receive c < changes")
	d.hasPolicy("b", coded, disk)
	d.hasPolicy("c", api.Scheme{Copies: 3}, disk)
	d.holds("golden", golden)

	// Flattening completes a change of policy: nothing of the others is then needed.
	d.sh(`kelpie volume flatten a; for s in old new; do kelpie snapshot delete a@$s --yes; done
		for v in golden same plain b c; do kelpie volume delete $v --yes; done`)
	if all := rig.JSON[[]api.Volume](d.Node, "volume", "list", "--all"); len(all) != 1 {
		t.Fatalf("the volumes are %+v", all)
	}
	d.hasPolicy("a", cauchy, disk)
}

func TestCodeOnSixNodesLosesTwo(t *testing.T) {
	t.Parallel()
	c, disk := rig.NewCluster(t, 6), rig.Pattern(1, 24*mib)
	d := newDesk(t, c.Nodes[0])
	d.put("raw", disk)
	rig.Contains(t, d.Run("volume", "create", "a", "24M", "--ec", "4+2"), "4+2 coding")
	d.sh(`nbdcopy raw "$1"`, d.TCPURI("a"))
	rig.Contains(t, d.Run("volume", "info", "a"), "policy: 4+2 coding", "used: 24 MiB (36 MiB in all shards)")

	c.Nodes[1].Kill()
	qemuIO(t, d.URI("a"), "write -P 7 4000 100", "write -P 8 4190000 70000", "discard 9M 20k", "write -z 12M 4k")
	copy(disk[4000:], bytes.Repeat([]byte{7}, 100))
	copy(disk[4190000:], bytes.Repeat([]byte{8}, 70000))
	clear(disk[9*mib:][:20<<10])
	clear(disk[12*mib:][:4<<10])
	rig.Contains(t, d.Run("status"), "degraded", "5 of 6 shards")
	rig.Contains(t, d.Run("volume", "list"), "a 24 MiB 24 MiB 4+2 coding")

	// With four shards, reads go on. A write waits for a fifth.
	c.Nodes[2].Kill()
	c.Nodes[5].Verify("a", 0, disk)
	writer := rig.Start(t, "qemu-io", "-f", "raw", d.URI("a"), "-c", "write -P 9 20M 512")
	copy(disk[20*mib:], bytes.Repeat([]byte{9}, 512))
	rig.Await(t, "the write to begin", func() bool { return d.info("a").Writer != nil })
	rig.Contains(t, strings.Join(d.Status().Problems, "\n"), `volume "a" cannot take writes: they wait for disk n3:`)
	d.Try("node", "remove", "n3", "--yes").Want(t, 1, "too few other good shards")
	if !writer.Running() {
		t.Fatalf("a write ended with four shards up: %s", writer.Output())
	}

	// A new node is given a shard, and the write ends without either of the dead.
	d.Run("cluster", "set", "rebuild-after", "1s")
	spare := c.Add()
	writer.Wait().Want(t, 0)
	spare.Verify("a", 0, disk)
	c.StartAll()
	c.AwaitHealthy()
	if scrub := rig.JSON[api.ScrubResult](d.Node, "scrub"); scrub.Repaired != 0 || scrub.CheckedBytes < 35*mib {
		t.Fatalf("the scrub found %+v", scrub)
	}
	d.holds("a", disk)
}
