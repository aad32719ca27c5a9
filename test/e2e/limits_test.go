package e2e

import (
	"encoding/binary"
	"net"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/nbd"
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

// queueBehindDebt spends eight minutes of a's limit on data, and then sends a trim
// of the first MiB and a goodbye, without waiting for replies.
func queueBehindDebt(t *testing.T, data []byte) (*rig.Node, net.Conn) {
	t.Helper()
	n := rig.NewCluster(t, 1).Any()
	n.Run("volume", "create", "a", "32M", "--copies", "1")
	n.Run("volume", "limit", "a", "--bandwidth", "64K")
	conn := dial(t, "unix", n.Socket())
	client, err := nbd.Connect(t.Context(), conn, "a", nbd.ClientOptions{})
	rig.Check(t, err)
	rig.Check(t, client.Write(t.Context(), data, 0))
	const trim, disconnect = 4, 2
	sendRaw(t, conn, trim, mib)
	sendRaw(t, conn, disconnect, 0)
	return n, conn
}

// sendRaw sends the header of a request at offset 0.
func sendRaw(t *testing.T, conn net.Conn, command uint16, length uint32) {
	t.Helper()
	rig.Check(t, binary.Write(conn, binary.BigEndian, struct {
		Magic          uint32
		Flags, Command uint16
		Cookie, Offset uint64
		Length         uint32
	}{Magic: 0x25609513, Command: command, Length: length}))
}

func awaitNoClients(t *testing.T, n *rig.Node) {
	t.Helper()
	rig.Await(t, "the end of the connection", func() bool {
		return len(rig.JSON[api.VolumeInfo](n, "volume", "info", "a").Clients) == 0
	})
}

func TestALimitDoesNotHoldUpAClientThatHasLeft(t *testing.T) {
	t.Parallel()
	data := rig.Pattern(1, 32*mib)
	n, conn := queueBehindDebt(t, data)
	rig.Check(t, conn.Close())
	awaitNoClients(t, n)
	n.Run("volume", "limit", "a", "--bandwidth", "none")
	clear(data[:mib])
	n.Verify("a", 0, data[:2*mib])
}

func TestARequestThatWaitsForALimitIsFencedByARelease(t *testing.T) {
	t.Parallel()
	data := rig.Pattern(1, 32*mib)
	n, _ := queueBehindDebt(t, data)
	if outcome := rig.JSON[api.Release](n, "volume", "release", "a", "--yes"); !outcome.Settled {
		t.Fatalf("the release is %+v", outcome)
	}
	n.Run("volume", "limit", "a", "--bandwidth", "none")
	awaitNoClients(t, n)
	n.Verify("a", 0, data[:2*mib])
}

// Its writes are more than the server reads ahead, so they hide the end of the stream.
func TestALimitDoesNotHideTheDeathOfAClientOnTCP(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Any()
	n.Run("volume", "create", "a", "32M", "--copies", "1")
	n.Run("volume", "limit", "a", "--bandwidth", "64K")
	conn := dial(t, "tcp", n.NBD)
	client, err := nbd.Connect(t.Context(), conn, "a", nbd.ClientOptions{})
	rig.Check(t, err)
	rig.Check(t, client.Write(t.Context(), rig.Pattern(1, 32*mib), 0))
	const write, length = 1, 40 << 10
	sendRaw(t, conn, write, length)
	_, err = conn.Write(make([]byte, length))
	rig.Check(t, err)
	rig.Check(t, conn.Close())
	awaitNoClients(t, n)
}
