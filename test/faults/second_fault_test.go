package faults

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

// Stories in which a second fault comes before the first is mended.

// headSize is how much fill writes at the start of each object.
const headSize = 64 << 10

func createVolume(n *rig.Node, name string, objects ids.Index, policy ...string) {
	n.Run(append([]string{"volume", "create", name, strconv.FormatInt(objects.Offset(), 10)}, policy...)...)
}

// headOf returns what fill writes to an object.
func headOf(i ids.Index) []byte { return rig.Pattern(byte(i), headSize) }

// fill writes the start of each of a volume's first objects. Its client stays the writer.
func fill(t *testing.T, n *rig.Node, volume string, objects ids.Index) *nbd.Client {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	client := n.Open(volume)
	for i := range objects {
		rig.Check(t, client.Write(ctx, headOf(i), i.Offset()))
	}
	return client
}

func verifyFilled(n *rig.Node, objects ids.Index) {
	for i := range objects {
		n.Verify("a", i.Offset(), headOf(i))
	}
}

// rot flips a bit of a block on the disk of a node that is not running.
func rot(t *testing.T, n *rig.Node, block []byte) {
	t.Helper()
	path := filepath.Join(n.Disks[0], "data.0")
	data, err := os.ReadFile(path)
	rig.Check(t, err)
	at := bytes.Index(data, block)
	if at < 0 {
		t.Fatalf("%s does not hold the block", path)
	}
	data[at] ^= 1
	rig.Check(t, os.WriteFile(path, data, 0o600))
}

func TestF15ReturningDiskKeepsTheLastCopy(t *testing.T) {
	t.Parallel()
	const objects = 250 // Enough that a rebuild's first fetches leave some.
	c := rig.NewCluster(t, 5)
	n1, returning, lost := c.Nodes[0], c.Nodes[3], c.Nodes[4]
	createVolume(n1, "a", objects, "--copies", "2")
	rig.Check(t, fill(t, n1, "a", objects).Close())

	// Its groups get new homes, in a rebuild that would take hours.
	n1.Run("cluster", "set", "recovery-rate", "16")
	returning.Stop()
	awaitProblem(t, n1, "copies are missing")
	used := n1.Status().UsedBytes
	n1.Run("cluster", "set", "rebuild-after", "1s")
	rig.Await(t, "the rebuild to begin", func() bool { return n1.Status().UsedBytes >= used+headSize })
	n1.Run("cluster", "set", "rebuild-after", "5m")
	lost.Kill()
	awaitProblem(t, n1, "can be neither read nor written")

	returning.Start()
	rig.Await(t, "its disk to be up", func() bool { return n1.Status().SizeBytes == 4<<30 })
	n1.Run("cluster", "set", "recovery-rate", "0")
	n1.Run("cluster", "recover", "--yes")
	verifyFilled(n1, objects)
}

func TestF24RebootedNodeRejoinsDespiteABadBlock(t *testing.T) {
	t.Parallel()
	c := rig.NewCluster(t, 3)
	survivor, dead, rebooting := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	createVolume(survivor, "a", 1)
	rebooting.Kill()
	data := rig.Pattern(1, headSize)
	survivor.Write("a", 0, data)
	survivor.Stop()
	dead.Kill()
	rot(t, survivor, data[:ids.BlockSize])
	survivor.Start()
	rebooting.Start()

	// A write needs two copies, so the rebooted node must catch up from the damaged one.
	more := rig.Pattern(2, headSize)
	survivor.Write("a", 2*mib, more)
	rebooting.Verify("a", ids.BlockSize, data[ids.BlockSize:])
	// The block counts as lost only once the dead node, which may have it, is no longer waited for.
	survivor.Run("cluster", "set", "rebuild-after", "1s")
	awaitProblem(t, survivor, `volume "a" has lost blocks`)
	ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
	defer cancel()
	err := rebooting.Open("a").Read(ctx, make([]byte, ids.BlockSize), 0)
	if !errors.Is(err, nbd.ErrIO) {
		t.Fatalf("the bad block reads with %v", err)
	}
	rebooting.Verify("a", 2*mib, more)
}

func TestF25CodedVolumeIsReadAfterItsWriterAndAnotherNodeDie(t *testing.T) {
	t.Parallel()
	const objects = 12
	c := rig.NewCluster(t, 6)
	reader, writer, other := c.Nodes[0], c.Nodes[4], c.Nodes[5]
	createVolume(reader, "a", 2*objects, "--ec", "4+2")
	// Only the write to the last object may be left undecided: it settles those before it.
	fill(t, writer, "a", objects+1)
	writer.Freeze()
	other.Kill()
	writer.Kill()

	verifyFilled(reader, objects)
	reader.Verify("a", ids.Index(objects+1).Offset(), make([]byte, headSize))
	awaitProblem(t, reader, "cannot take writes")
}
