package faults

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

// scatter writes a block to each of some objects, and returns a check of them all.
func scatter(t *testing.T, client *nbd.Client, seed byte, objects int) (verify func(*nbd.Client)) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	t.Cleanup(cancel)
	blocks := rig.Pattern(seed, objects*ids.BlockSize)
	offset := func(object int) int64 { return int64(object)*ids.ObjectSize + int64(seed)*ids.BlockSize }
	for i := range objects {
		rig.Check(t, client.Write(ctx, blocks[i*ids.BlockSize:][:ids.BlockSize], offset(i)))
	}
	return func(client *nbd.Client) {
		t.Helper()
		got := make([]byte, len(blocks))
		for i := range objects {
			rig.Check(t, client.Read(t.Context(), got[i*ids.BlockSize:][:ids.BlockSize], offset(i)))
		}
		if !slices.Equal(got, blocks) {
			t.Fatalf("the blocks of round %d have changed", seed)
		}
	}
}

func TestTwentyFiveNodesSurviveLosingTheirLeader(t *testing.T) {
	c := rig.NewCluster(t, 25)
	leader := c.Leader()
	others := slices.DeleteFunc(slices.Clone(c.Nodes), func(n *rig.Node) bool { return n == leader })
	gateway := others[len(others)-1]
	gateway.Run("volume", "create", "a", "1G")
	client := gateway.Open("a")
	before := scatter(t, client, 1, 100)

	leader.Kill()
	after := scatter(t, client, 2, 100)
	gateway.Run("volume", "create", "b", "1G")
	gateway.Run("node", "remove", leader.Name, "--yes")
	c.AwaitHealthy()
	nodes := gateway.Status().Nodes
	if voters := slices.DeleteFunc(slices.Clone(nodes), func(n api.Node) bool { return !n.Voter }); len(nodes) != 24 || len(voters) != 5 {
		t.Fatalf("%d of %d nodes vote", len(voters), len(nodes))
	}
	for _, n := range []*rig.Node{gateway, others[0], others[10]} {
		reader := n.Open("a")
		before(reader)
		after(reader)
	}
}

// crowdSize is more than a node has descriptors for.
const crowdSize = 300

func TestCrowdsCannotStarveANodeOfDescriptors(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3, func(n *rig.Node) { n.Wrapper = []string{"prlimit", "--nofile=256:256"} })
	n, peer := c.Nodes[0], c.Nodes[1]
	n.Run("volume", "create", "a", "4G")
	client := n.Open("a")
	guests := admitGuests(t, n)

	var crowd []net.Conn
	for range crowdSize {
		for _, door := range [][2]string{{"unix", n.Socket()}, {"unix", filepath.Join(n.Dir, "admin.sock")}, {"tcp", n.Listen}} {
			conn, err := net.Dial(door[0], door[1])
			rig.Check(t, err)
			crowd = append(crowd, conn)
		}
	}
	// New objects need files, and a peer that restarts needs connections.
	verify := scatter(t, client, 1, crowdSize)
	peer.Restart()
	verify(guests[len(guests)-1])

	for _, conn := range crowd {
		rig.Check(t, conn.Close())
	}
	for _, guest := range guests {
		rig.Check(t, guest.Close())
	}
	c.AwaitHealthy()
	verify(n.Open("a"))
	if strings.Contains(n.Output(), syscall.EMFILE.Error()) {
		t.Fatal("the node ran out of descriptors")
	}
}

// admitGuests connects clients until one is told of the node's limit.
func admitGuests(t *testing.T, n *rig.Node) (guests []*nbd.Client) {
	t.Helper()
	for range crowdSize {
		conn, err := net.Dial("unix", n.Socket())
		rig.Check(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		guest, err := nbd.Connect(t.Context(), conn, "a", nbd.ClientOptions{})
		if errors.Is(err, nbd.ErrPermission) {
			rig.Contains(t, err.Error(), "limit of")
			return guests
		}
		rig.Check(t, err)
		guests = append(guests, guest)
	}
	t.Fatalf("all %d clients were let in", crowdSize)
	return nil
}
