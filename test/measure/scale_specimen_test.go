package measure

import (
	"context"
	"fmt"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

// scaleBlock is what specimens are filled with.
var scaleBlock = rig.Pattern(1, ids.BlockSize)

// specimen is a cluster of one node, which has count of something.
type specimen struct {
	b     *testing.B
	node  *rig.Node
	count int
	// Requests go in turn to the first objects of each of these volumes.
	volumes []string
	objects int
	clients []*nbd.Client

	memory  int64
	startUp time.Duration
}

// operation is nbd.Client's Read or Write.
type operation func(c *nbd.Client, ctx context.Context, p []byte, off int64) error

// place is an option that moves a node's disk to -scale-disks, and leaves its journal.
// The journal has the largest size that it can have by default.
func (s *specimen) place(n *rig.Node) {
	dir, err := os.MkdirTemp(*scaleDisks, "kelpie")
	rig.Check(s.b, err)
	s.b.Cleanup(func() { rig.Check(s.b, os.RemoveAll(dir)) })
	n.Flags, n.Disks, n.DiskSize = []string{"--journal", n.Disks[0]}, []string{dir}, "16G"
}

// makeFleet makes count volumes, of which some are to get requests.
func (s *specimen) makeFleet(busy int) {
	s.node.Run("volume", "create", "empty", "1G", "--copies", "1")
	s.node.Run("snapshot", "create", "empty@1")
	s.node.Run("volume", "clone", "empty@1", "vm", "--count", fmt.Sprint(s.count))
	for i := range busy {
		s.volumes = append(s.volumes, fmt.Sprint("vm-", i+1))
	}
	s.objects = max(1, 64/busy)
}

// connect opens the volumes, and writes each block that will get requests.
func (s *specimen) connect() {
	for _, volume := range s.volumes {
		s.clients = append(s.clients, s.node.Open(volume))
	}
	write := s.spread((*nbd.Client).Write)
	inParallel(s.b, len(s.clients)*s.objects, func(int) error { return write(s.b.Context(), scaleBlock, 0) })
}

// spread returns a request that goes to each busy block in turn, whatever its offset.
func (s *specimen) spread(do operation) request {
	var sent atomic.Int64
	return func(ctx context.Context, p []byte, _ int64) error {
		n := int(sent.Add(1))
		return do(s.clients[n%len(s.clients)], ctx, p, int64(n/len(s.clients)%s.objects)*ids.ObjectSize)
	}
}

// cost returns the node's processor time for each request, in µs, with 16 in flight.
func (s *specimen) cost(do operation) float64 {
	before, _ := usage(s.b, s.node)
	l := startLoad(s.b, s.spread(do), ids.BlockSize, 16)
	time.Sleep(scaled(time.Second))
	l.finish()
	after, _ := usage(s.b, s.node)
	return (after - before).Seconds() * 1e6 / float64(max(l.requests, 1))
}

// crash kills the node under writes, so that it has a journal to replay. It notes
// the time from its start until a block that was acknowledged has been read back.
func (s *specimen) crash() {
	l := startLoad(s.b, s.spread((*nbd.Client).Write), ids.BlockSize, 16)
	time.Sleep(scaled(2 * time.Second))
	rig.Check(s.b, s.clients[0].Write(s.b.Context(), scaleBlock, ids.BlockSize))
	s.node.Kill()
	l.abandon()
	began := time.Now()
	s.node.Start()
	s.node.Verify(s.volumes[0], ids.BlockSize, scaleBlock)
	s.startUp = time.Since(began)
	s.node.Kill() // It must not slow the other's start.
}
