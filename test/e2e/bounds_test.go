package e2e

import (
	"errors"
	"io"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

func TestConnectionJustPastTheLimitIsRefusedByName(t *testing.T) {
	t.Parallel()
	const limit = 4096
	var files syscall.Rlimit
	if rig.Check(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)); files.Cur < 3*limit {
		t.Skipf("a node with %d descriptors has a lower limit", files.Cur)
	}
	n := rig.NewCluster(t, 1).Any()
	n.Run("volume", "create", "a", "1M", "--copies", "1")
	for range limit - 1 {
		_, err := dial(t, "unix", n.Socket()).Read(make([]byte, 1)) // The greeting says that it has a place.
		rig.Check(t, err)
	}
	n.Open("a")
	_, err := nbd.Connect(t.Context(), dial(t, "tcp", n.NBD), "a", nbd.ClientOptions{})
	if !errors.Is(err, nbd.ErrPermission) {
		t.Fatalf("one more got %v", err)
	}
	rig.Contains(t, err.Error(), "limit of 4096 connections")
}

func TestRequestJustPastTheLimitIsRefusedByName(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1).Any()
	n.Run("volume", "create", "a", "64M", "--copies", "1")
	rig.Contains(t, rig.Run(t, "nbdinfo", n.URI("a")), "block_size_maximum: 33554432")

	// Only a structured reply has room for words.
	const structuredReply, disconnect = uint32(8), uint32(2)
	read := nbdBytes(nbdOption, structuredReply, uint32(0), nbdRequest(nbdRead, 32*mib+1)[4:],
		uint32(0x25609513), disconnect, make([]byte, 20))
	said := func(sent []byte) string {
		conn := dial(t, "unix", n.Socket())
		rig.Check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
		_, err := conn.Write(sent)
		rig.Check(t, err)
		reply, err := io.ReadAll(conn)
		rig.Check(t, err)
		return string(reply)
	}
	if reply := said(read); !strings.Contains(reply, "passes the limit of 33554432") {
		t.Errorf("the read got %.200q", reply)
	}

	// A write ends its connection before its payload is sent.
	said(nbdRequest(nbdWrite, 32*mib+1))
	n.Stop()
	rig.Contains(t, n.Output(), "a write of 33554433 bytes passes the limit of 33554432")
}
