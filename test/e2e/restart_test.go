package e2e

import (
	"bytes"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

// load keeps several writes in flight, each to a place of its own, until its
// connection ends.
type load struct {
	writers sync.WaitGroup
	next    atomic.Int64
	done    atomic.Int64
	acked   sync.Map // Of the writes' numbers.
}

// Writes of this size straddle blocks and, now and then, objects.
const loadWrite = 20<<10 + 512

func startLoad(t *testing.T, client *nbd.Client) *load {
	l := &load{}
	for range 8 {
		l.writers.Go(func() {
			for i := l.next.Add(1); client.Write(t.Context(), rig.Pattern(byte(i), loadWrite), i*loadWrite) == nil; i = l.next.Add(1) {
				l.acked.Store(i, true)
				l.done.Add(1)
			}
		})
	}
	rig.Await(t, "some writes", func() bool { return l.done.Load() > 300 })
	return l
}

// verify checks every acknowledged write, and returns all that the load reached.
func (l *load) verify(t *testing.T, n *rig.Node, volume string) []byte {
	t.Helper()
	l.writers.Wait()
	client, image := n.Open(volume), make([]byte, (l.next.Load()+1)*loadWrite)
	rig.Check(t, client.Read(t.Context(), image, 0))
	rig.Check(t, client.Close())
	for key := range l.acked.Range {
		i := key.(int64)
		if string(image[i*loadWrite:][:loadWrite]) != string(rig.Pattern(byte(i), loadWrite)) {
			t.Fatalf("write %d of %d was acknowledged, and is lost", i, l.next.Load())
		}
	}
	return image
}

func TestSIGTERMUnderWritesLosesNothing(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	c.Any().Run("volume", "create", "a", "10G")
	l := startLoad(t, c.Nodes[0].Open("a"))
	for _, n := range c.Nodes { // The last has no quorum, and must still exit.
		n.Stop()
		if sockets, _ := filepath.Glob(filepath.Join(n.Dir, "*.sock")); len(sockets) > 0 {
			t.Fatalf("%v were left behind", sockets)
		}
	}
	c.StartAll()
	c.AwaitHealthy()
	l.verify(t, c.Nodes[2], "a")
}

func TestSIGTERMFinishesARequestInFlight(t *testing.T) {
	t.Parallel()
	n, data := rig.NewCluster(t, 1).Nodes[0], rig.Pattern(1, 16*mib)
	n.Run("volume", "create", "a", "16M", "--copies", "1")
	n.Write("a", 0, data)
	conn, err := net.Dial("unix", n.Socket())
	rig.Check(t, err)
	defer conn.Close()
	rig.Check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))

	// The reply does not fit in the socket, so it is in flight until it is read.
	const greeting, export, replyHeader = 18, 10, 16
	_, err = conn.Write(nbdRequest(nbdRead, 16*mib))
	rig.Check(t, err)
	_, err = io.CopyN(io.Discard, conn, greeting+export+replyHeader)
	rig.Check(t, err)
	n.Signal(syscall.SIGTERM)
	rig.Await(t, "the node to turn new clients away", func() bool {
		_, err := os.Stat(n.Socket())
		return err != nil
	})
	if got, err := io.ReadAll(conn); !bytes.Equal(got, data) {
		t.Fatalf("the reply of %d bytes is not the %d that were written (%v)", len(got), len(data), err)
	}
	n.Wait().Want(t, 0)
}

func TestSIGTERMEndsAWriteThatCannotFinish(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n := c.Nodes[0]
	n.Run("volume", "create", "a", "10G")
	l := startLoad(t, n.Open("a"))
	c.Nodes[1].Freeze()
	c.Nodes[2].Freeze()
	n.Stop()
	c.Nodes[1].Thaw()
	c.Nodes[2].Thaw()
	l.verify(t, c.Nodes[1], "a")
}

func TestKillingEveryNodeUnderWritesLosesNothing(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	n1, n2, n3 := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	n1.Run("volume", "create", "a", "10G")
	l := startLoad(t, n1.Open("a"))
	c.KillAll()

	// They return in another order, and at first without the writer's node.
	n3.Start()
	if status := n3.Status(); status.Health != "unavailable" {
		t.Fatalf("one node of three reports %+v", status)
	}
	n2.Start()
	image := l.verify(t, n3, "a")
	n2.Verify("a", 0, image)

	// What became of the unacknowledged writes does not change.
	n1.Start()
	c.AwaitHealthy()
	n1.Verify("a", 0, image)
	qemuIO(t, n2.URI("a"), "write -P 7 0 1M", "read -P 7 0 1M")
}

func TestNodeRestartsFromItsDirectoryAlone(t *testing.T) {
	t.Parallel()
	n := rig.NewCluster(t, 1, func(n *rig.Node) { n.Flags = []string{"--zone", "rack7"} }).Nodes[0]
	n.Stop()
	n.Process = rig.Start(t, rig.Binary(t), "serve", "--dir", n.Dir, "--disk", n.Disks[0])
	n.Run("cluster", "wait")
	if got := n.Status().Nodes[0]; got.Name != n.Name || got.Zone != "rack7" || got.Address != n.Listen {
		t.Fatalf("the node came back as %+v", got)
	}
}

func TestDevKeepsItsData(t *testing.T) {
	t.Parallel()
	dev, data := rig.NewNode(t, "dev"), rig.Pattern(1, 5*mib)
	start := func() {
		dev.Process = rig.Start(t, rig.Binary(t), "dev", "--dir", dev.Dir, "--nbd", dev.NBD)
		dev.Run("cluster", "wait")
	}
	start()
	if nodes := dev.Status().Nodes; len(nodes) != 3 {
		t.Fatalf("the nodes are %+v", nodes)
	}
	dev.Run("volume", "create", "a", "1G")
	dev.Write("a", 0, data)
	qemuIO(t, dev.TCPURI("a"), "write -P 7 8M 1M")
	rig.Try(t, rig.Binary(t), "dev", "--dir", dev.Dir, "--nbd", dev.NBD).Want(t, 1, "in use by another kelpie")
	dev.Signal(syscall.SIGINT)
	rig.Contains(t, dev.Wait().Want(t, 0).Stdout, "kelpie volume create")
	if _, err := os.Stat(filepath.Join(dev.Dir, "n3", "nbd.sock")); err == nil {
		t.Fatal("n3 did not stop cleanly")
	}

	start()
	dev.Verify("a", 0, data)
	qemuIO(t, dev.TCPURI("a"), "read -P 7 8M 1M")
	dev.Stop()
}
