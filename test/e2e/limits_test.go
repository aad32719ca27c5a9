package e2e

import (
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/test/rig"
)

func TestVolumeLimitCommand(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Any()
	n.Run("volume", "create", "a", "32M", "--copies", "1")
	rig.Contains(t, n.Run("volume", "limit", "a"), "no limits")
	n.Run("volume", "limit", "a", "--iops", "500")
	rig.Contains(t, n.Run("volume", "limit", "a", "--bandwidth", "64K/s"), "500 IOPS and 64 KiB/s")
	n.Try("volume", "limit", "a", "--bandwidth", "100").Want(t, 2, "at least 64 KiB")
	n.Try("volume", "limit", "a", "--iops", "-1").Want(t, 2, "negative")
	n.Try("volume", "limit", "a", "--iops", "many").Want(t, 2, "whole number")
	n.Try("volume", "limit", "b", "--iops", "1").Want(t, 1, `no volume named "b"`)

	n.Restart()
	rig.Contains(t, n.Run("volume", "info", "a"), "500 IOPS and 64 KiB/s")

	// The first write is paid for in eight minutes, which the second must wait for.
	client, data := n.Open("a"), rig.Pattern(1, 32*mib)
	rig.Check(t, client.Write(t.Context(), data, 0))
	second := make(chan error, 1)
	go func() { second <- client.Write(t.Context(), data[:mib], 0) }()
	listed := rig.JSON[[]api.Volume](n, "volume", "list")[0].Limits
	if listed != (api.Limits{IOPS: 500, BandwidthBytes: 64 << 10}) || len(second) > 0 {
		t.Fatalf("the limits are %+v, and %d writes went past them", listed, len(second))
	}
	rig.Contains(t, n.Run("volume", "limit", "a", "--bandwidth", "none", "--iops", "0"), "no limits")
	rig.Await(t, "the write that waited", func() bool { return len(second) > 0 })
	rig.Check(t, <-second)
	n.Verify("a", 0, data)
}
