package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func wantVolumes(t *testing.T, n *rig.Node, want string) {
	t.Helper()
	type volume struct {
		Name string `json:"name"`
		Size int64  `json:"size_bytes"`
	}
	if got := fmt.Sprint(rig.JSON[[]volume](n, "volume", "list")); got != want {
		t.Fatalf("%s lists the volumes %s, not %s", n.Name, got, want)
	}
}

func TestVolumeCommands(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	data := rig.Pattern(1, 8*mib)

	n1.Run("volume", "create", "a", "8M")
	n2.Run("volume", "create", "odd", "1000")
	n3.Try("volume", "create", "a", "1G").Want(t, 1, "already")
	n3.Try("volume", "create", "wide", "1G", "--copies", "4").Want(t, 1, "4 zones")
	wantVolumes(t, n3, "[{a 8388608} {odd 1024}]")
	for _, uri := range []string{n1.URI(""), n3.TCPURI("")} {
		rig.Contains(t, rig.Run(t, "nbdinfo", "--list", uri), `export="a"`, `export="odd"`)
	}
	n1.Write("a", 0, data)

	n2.Run("volume", "rename", "a", "b")
	n3.Verify("b", 0, data)
	rig.Try(t, "qemu-img", "info", n1.URI("a")).Want(t, 1, `no volume named "a"`)
	rig.Contains(t, n3.Run("volume", "xml", "b"), `protocol="nbd"`, `name="b"`, n3.Socket())

	// What a shrink cuts off does not come back.
	const kept = 3*mib + 512
	n2.Try("volume", "resize", "b", strconv.Itoa(kept)).Want(t, 2, "--yes")
	n2.Run("volume", "resize", "b", strconv.Itoa(kept), "--yes")
	n3.Run("volume", "resize", "b", "16M")
	n1.Verify("b", 0, append(data[:kept:kept], make([]byte, 16*mib-kept)...))

	writer := n1.Open("b")
	rig.Check(t, writer.Write(t.Context(), data[:512], 0))
	if info := rig.JSON[api.VolumeInfo](n2, "volume", "info", "b"); info.Writer == nil || info.Writer.Node != "n1" || info.Copies != 3 {
		t.Fatalf("the volume is described as %+v", info)
	}
	n2.Try("volume", "delete", "b", "--yes").Want(t, 1, "in use", "n1")
	n2.Try("volume", "resize", "b", "1M", "--yes").Want(t, 1, "in use", "n1")
	rig.Check(t, writer.Close())

	n2.Try("volume", "delete", "b").Want(t, 2, "--yes")
	n2.Run("volume", "delete", "b", "--yes")
	wantVolumes(t, n1, "[{odd 1024}]")
	n1.Run("volume", "create", "b", "8M")
	n3.Verify("b", 0, make([]byte, 8*mib))
}

func TestOneToFiveCopies(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 5)
	for i, n := range c.Nodes {
		copies, data := i+1, rig.Pattern(byte(i), 10*mib)
		name := fmt.Sprint("v", copies)
		n.Run("volume", "create", name, "64M", "--copies", strconv.Itoa(copies))
		n.Write(name, mib, data)
		for _, other := range c.Nodes {
			other.Verify(name, mib, data)
		}
		if v := rig.JSON[api.VolumeInfo](n, "volume", "info", name); v.StoredBytes != int64(copies*len(data)) {
			t.Fatalf("%d copies of %d bytes take %d", copies, len(data), v.StoredBytes)
		}
	}
	c.Nodes[0].Kill()
	c.Nodes[3].Kill()
	for copies := 3; copies <= 5; copies++ {
		c.Any().Verify(fmt.Sprint("v", copies), mib, rig.Pattern(byte(copies-1), 10*mib))
	}
}

func TestSeveralDisksShareAJournalDevice(t *testing.T) {
	t.Parallel()
	journal := rig.Dir(t)
	c := rig.NewCluster(t, 1, withDisks(t, 3), func(n *rig.Node) { n.Flags = []string{"--journal", journal} })
	n := c.Nodes[0]
	n.Run("volume", "create", "a", "1G", "--copies", "1")
	for i := range 64 {
		n.Write("a", int64(i)*4*mib, rig.Pattern(byte(i), 8192))
	}
	for _, d := range rig.JSON[[]api.Disk](n, "disk", "list") {
		journals, _ := filepath.Glob(filepath.Join(journal, "*"+d.ID))
		strays, _ := filepath.Glob(filepath.Join(d.Path, "journal*"))
		if d.UsedBytes == 0 || len(journals) != 1 || len(strays) != 0 {
			t.Fatalf("%s holds %d bytes, and has the journals %v and %v", d.Path, d.UsedBytes, journals, strays)
		}
	}
	n.Kill()

	// A disk must not go on without the writes that are only in its journal.
	rig.Check(t, os.Rename(journal, journal+".away"))
	n.Start()
	awaitProblem(t, n, "its journal is missing")
	n.Stop()

	rig.Check(t, os.RemoveAll(journal)) // The node may have made it anew.
	rig.Check(t, os.Rename(journal+".away", journal))
	n.Flags = nil // It remembers the directory.
	n.Start()
	for i := range 64 {
		n.Verify("a", int64(i)*4*mib, rig.Pattern(byte(i), 8192))
	}
}

// withDisks gives a node that many disks.
func withDisks(t *testing.T, count int) func(*rig.Node) {
	return func(n *rig.Node) {
		for len(n.Disks) < count {
			n.Disks = append(n.Disks, filepath.Join(rig.Dir(t), "disk"))
		}
	}
}

func TestLargestVolumeTakesNoSpace(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n := c.Nodes[0]
	const size = 256 << 40
	before := rig.Allocated(t, n.Disks...)
	n.Run("volume", "create", "huge", "256T")
	sector := rig.Pattern(1, 512)
	n.Write("huge", size-512, sector)
	c.Nodes[1].Verify("huge", size-1024, append(make([]byte, 512), sector...))
	c.Nodes[2].Verify("huge", size/2-512, make([]byte, 1024))
	n.Restart()
	n.Verify("huge", size-512, sector)
	if grown := rig.Allocated(t, n.Disks...) - before; grown > mib {
		t.Fatalf("one sector of a 256 TiB volume takes %d bytes", grown)
	}
	n.Try("volume", "resize", "huge", "+512").Want(t, 1, "256 TiB")
	n.Run("volume", "delete", "huge", "--yes")
}
