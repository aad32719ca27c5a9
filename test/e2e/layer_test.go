package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func TestSnapshotCommands(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	monday, tuesday := rig.Pattern(1, 6*mib), rig.Pattern(2, 6*mib)
	n1.Run("volume", "create", "db", "6M")
	n1.Run("volume", "create", "log", "1M")

	writer := n1.Open("db")
	rig.Check(t, writer.Write(t.Context(), monday, 0))
	rig.Contains(t, n2.Run("snapshot", "create", "db@monday", "log@monday"), n2.URI("db@monday"), n2.URI("log@monday"))
	rig.Check(t, writer.Write(t.Context(), tuesday, 0))
	n3.Try("snapshot", "create", "db@tuesday", "log@monday").Want(t, 1, `"log" already has`)
	n3.Try("snapshot", "create", "db@tuesday", "db@again").Want(t, 1, "named twice")
	n3.Run("snapshot", "create", "db@tuesday")
	n3.Verify("db@monday", 0, monday)
	rig.Contains(t, n3.Run("volume", "info", "db"), "used: 12 MiB", "snapshots: monday, tuesday")
	rig.Contains(t, n3.Run("volume", "xml", "db@monday"), `name="db@monday"`, "<readonly>")

	n2.Try("snapshot", "rollback", "db@monday", "--yes").Want(t, 1, "in use by", "pid", "node n1")
	rig.Check(t, writer.Close())
	n2.Run("snapshot", "rollback", "db@monday", "--yes")
	n1.Verify("db", 0, monday)
	n1.Verify("db@tuesday", 0, tuesday)

	reader := n3.Open("db@tuesday")
	n1.Try("snapshot", "delete", "db@tuesday", "--yes").Want(t, 1, "db@tuesday is in use by", "node n3")
	n1.Try("volume", "delete", "db", "--yes").Want(t, 1, "db@tuesday is in use by", "node n3")
	rig.Check(t, reader.Close())
	n1.Run("snapshot", "delete", "db@tuesday", "--yes")
	n1.Try("snapshot", "rollback", "db@tuesday", "--yes").Want(t, 1, `no snapshot named "tuesday"`)
	if left := rig.JSON[[]api.Snapshot](n2, "snapshot", "list", "db"); len(left) != 1 || left[0].Name != "monday" {
		t.Fatalf("the snapshots are %+v", left)
	}
	n1.Try("volume", "delete", "db").Want(t, 2, "all its snapshots")
}

func TestCloneCommands(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3, func(n *rig.Node) { n.Flags = []string{"--clone-cache", "4M"} })
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	data := rig.Pattern(1, 12*mib)
	n1.Run("volume", "create", "golden", "12M", "--copies", "2")
	n1.Write("golden", 0, data)
	n1.Run("snapshot", "create", "golden@v1")

	rig.Contains(t, n2.Run("volume", "clone", "golden@v1", "vm", "--count", "2"), `"vm-1" to "vm-2"`, "2 copies")
	n2.Try("volume", "clone", "golden@v1", "wide", "--copies", "4").Want(t, 1, "4 zones")
	rig.Contains(t, n3.Run("volume", "info", "golden"), "clones: vm-1, vm-2")
	n3.Run("volume", "delete", "golden", "--yes")
	wantVolumes(t, n1, "[{vm-1 12582912} {vm-2 12582912}]")
	rig.Contains(t, n1.Run("volume", "list", "--all"), "golden (deleted) - 12 MiB", "vm-1 12 MiB 0 B 2 copies golden@v1 (deleted)")

	writer := n3.Open("vm-1")
	changed := slices.Clone(data)
	copy(changed[5*mib+1:], "changed")
	rig.Check(t, writer.Write(t.Context(), []byte("changed"), 5*mib+1))
	rig.Contains(t, n1.Run("volume", "flatten", "vm-1"), "no longer reads from golden@v1 (deleted)")
	rig.Contains(t, n1.Run("volume", "flatten", "vm-1"), "nothing to do")
	n2.Verify("vm-2", 0, data)
	n2.Run("volume", "delete", "vm-2", "--yes")
	n2.Verify("vm-1", 0, changed)
	if all := rig.JSON[[]api.Volume](n2, "volume", "list", "--all"); len(all) != 1 || all[0].Parent != nil || all[0].UsedBytes != 12*mib {
		t.Fatalf("the volumes are %+v", all)
	}
}

func TestSnapshotIsReadOnlyToEveryClient(t *testing.T) {
	t.Parallel()
	n, image := rig.NewCluster(t, 1).Any(), sparseImage(t)
	n.Run("volume", "create", "a", "24M", "--copies", "1")
	rig.Run(t, "nbdcopy", image, n.URI("a"))
	n.Run("snapshot", "create", "a@s")
	qemuIO(t, n.URI("a"), "write -P 7 0 24M")
	for _, uri := range []string{n.URI("a@s"), n.TCPURI("a@s")} {
		rig.Run(t, "nbdinfo", "--is", "read-only", uri)
		rig.Try(t, "qemu-io", "-f", "raw", uri, "-c", "write 0 4k").Want(t, 1)
		rig.Try(t, "nbdcopy", image, uri).Want(t, 1, "read-only")
		rig.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", image, uri)
		rig.Contains(t, rig.Run(t, "nbdinfo", "--map", "--totals", uri), fmt.Sprint(7*mib), fmt.Sprint(17*mib))
	}
	rig.Try(t, "qemu-img", "info", n.URI("a@t")).Want(t, 1, `no snapshot named "t"`)
}

// dirtyExtent is a line of nbdinfo --map --json or of qemu-img map --output=json.
type dirtyExtent struct {
	Offset, Start, Length int64
	Type                  int
	Data                  bool
}

func dirtyRanges(t *testing.T, output string, dirty func(dirtyExtent) bool) (ranges []api.Range) {
	t.Helper()
	var extents []dirtyExtent
	rig.Check(t, json.Unmarshal([]byte(output), &extents))
	for _, e := range extents {
		if dirty(e) {
			ranges = append(ranges, api.Range{Offset: e.Offset + e.Start, Length: e.Length})
		}
	}
	return ranges
}

func TestChangedBlocksAreTheSameToEveryClient(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 3).Any()
	n.Run("volume", "create", "a", "1T")
	qemuIO(t, n.URI("a"), "write -P 1 0 16M")
	n.Run("snapshot", "create", "a@old")
	qemuIO(t, n.URI("a"), "write -P 2 3M 2M", "discard 8M 1M", "write -P 3 900G 512")
	n.Run("snapshot", "create", "a@new")
	qemuIO(t, n.URI("a"), "write -P 4 12M 4k")
	want := []api.Range{{Offset: 3 * mib, Length: 2 * mib}, {Offset: 8 * mib, Length: mib}, {Offset: 900 << 30, Length: 4096}}

	diff := rig.JSON[struct{ Ranges []api.Change }](n, "snapshot", "diff", "a@old", "a@new").Ranges
	if !slices.Equal(diff, []api.Change{{Range: want[0]}, {Range: want[1], Zero: true}, {Range: want[2]}}) {
		t.Errorf("the diff is %v", diff)
	}
	rig.Contains(t, n.Run("snapshot", "diff", "a@new", "a"), "12582912 4096 data", "4 KiB changed in 1 range")
	rig.Contains(t, n.Run("snapshot", "diff", "a@new", "a@new"), "Nothing changed")

	output := rig.Run(t, "nbdinfo", "--json", "--map=qemu:dirty-bitmap:old", n.URI("a@new"))
	if got := dirtyRanges(t, output, func(e dirtyExtent) bool { return e.Type == 1 }); !slices.Equal(got, want) {
		t.Errorf("nbdinfo finds %v, want %v", got, want)
	}
	output = rig.Run(t, "qemu-img", "map", "--output=json", "--image-opts",
		"driver=nbd,server.type=unix,server.path="+n.Socket()+",export=a@new,x-dirty-bitmap=qemu:dirty-bitmap:old")
	if got := dirtyRanges(t, output, func(e dirtyExtent) bool { return !e.Data }); !slices.Equal(got, want) {
		t.Errorf("QEMU finds %v, want %v", got, want)
	}
}

func TestSpaceReturnsToTheFileSystem(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Any()
	n.Run("volume", "create", "a", "32M", "--copies", "1")
	empty := rig.Allocated(t, n.Disks...)
	await := func(after string, data int64) {
		t.Helper()
		rig.Await(t, fmt.Sprintf("the disk to hold %d MiB after %s", data, after), func() bool {
			used := rig.Allocated(t, n.Disks...) - empty
			return used > (data-2)*mib && used < (data+2)*mib
		})
	}
	n.Write("a", 0, rig.Pattern(1, 32*mib))
	n.Run("snapshot", "create", "a@s")
	n.Write("a", 0, rig.Pattern(2, 16*mib))
	await("the writes", 48)
	n.Run("snapshot", "delete", "a@s", "--yes")
	await("the snapshot's deletion", 32)
	qemuIO(t, n.URI("a"), "discard 8M 16M")
	await("a trim", 16)
	n.Run("snapshot", "create", "a@s")
	n.Run("volume", "delete", "a", "--yes")
	await("the volume's deletion", 0)
}
