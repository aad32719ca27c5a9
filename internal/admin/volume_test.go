package admin_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
)

var db = api.VolumeName{Name: "db"}

func TestWhatOneNodeDidIsSeenThroughAnother(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.net.SetLinkLatency("n1", "n3", 100*time.Millisecond, 100*time.Millisecond)
		c.create("db", 64*MiB-1, 3)
		v, err := c.on("n3").Volume(c.Context(), db)
		c.ok(err)
		uris := []string{"nbd+unix:///db?socket=/k/a%20b%2Bc/nbd.sock", "nbd://n3:10809/db"}
		if v.SizeBytes != 64*MiB || !slices.Equal(v.URIs, uris) {
			c.Errorf("got %+v", v)
		}
		_, err = c.on("n2").RenameVolume(c.Context(), api.Rename{Name: "db", NewName: "old"})
		c.ok(err)
		if all, err := c.on("n3").Volumes(c.Context()); err != nil || len(all) != 1 || all[0].Name != "old" {
			c.Errorf("got %+v, %v", all, err)
		}
	})
}

func TestUsedSpaceIsOneCopyEvenWithANodeAway(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		c.write(0, bytes.Repeat([]byte{1}, MiB))
		for _, copies := range []int64{3, 2} {
			if all, _ := c.on("n2").Volumes(c.Context()); all[0].UsedBytes != MiB || all[0].StoredBytes != copies*MiB {
				c.Errorf("with %d copies in view: %+v", copies, all[0])
			}
			c.net.Isolate("n3")
		}
	})
}

func TestVolumeInUseIsNeitherDeletedNorShrunk(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		device := c.attach("n2")
		for range 2 { // First it only has the volume open, and then it is the writer.
			c.refused(c.on("n1").DeleteVolume(c.Context(), db), "in use by vm on node n2")
			_, err := c.on("n1").ResizeVolume(c.Context(), api.Resize{Name: "db", SizeBytes: MiB, Shrink: true})
			c.refused(err, "in use by vm on node n2")
			c.ok(device.Write(c.Context(), make([]byte, 512), 0))
		}
		time.AfterFunc(time.Second, func() { _ = device.Close(true) })
		c.ok(c.on("n1").DeleteVolume(c.Context(), db))
	})
}

func TestShrinkingNeedsConsentAndLeavesZeros(t *testing.T) {
	simulate(t, 1, func(c cluster) {
		c.create("db", 8*MiB, 1)
		c.write(5*MiB, []byte("tail"))
		_, err := c.on("n1").ResizeVolume(c.Context(), api.Resize{Name: "db", SizeBytes: MiB})
		if !api.Is(err, api.Unconfirmed) {
			c.Fatalf("got %v", err)
		}
		_, err = c.on("n1").ResizeVolume(c.Context(), api.Resize{Name: "db", SizeBytes: MiB, Shrink: true})
		c.ok(err)
		v, err := c.on("n1").ResizeVolume(c.Context(), api.Resize{Name: "db", SizeBytes: 6 * MiB, Relative: true})
		c.ok(err)
		device, tail := c.attach("n1"), []byte("....")
		defer device.Close(true)
		c.ok(device.Read(c.Context(), tail, 5*MiB))
		if v.SizeBytes != 7*MiB || string(tail) != "\x00\x00\x00\x00" {
			c.Errorf("got %d bytes, and %q", v.SizeBytes, tail)
		}
	})
}

func TestReleaseFencesTheWriter(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		device := c.attach("n2")
		defer device.Close(true)
		c.ok(device.Write(c.Context(), []byte("before"), 0))
		r, err := c.on("n3").ReleaseVolume(c.Context(), db)
		if err != nil || !r.Settled || *r.Fenced != (api.User{Client: "vm", Node: "n2"}) {
			c.Fatalf("got %+v, %v", r, err)
		}
		if device.Write(c.Context(), []byte("after"), 0) == nil {
			c.Error("the fenced writer could write")
		}
	})
}
