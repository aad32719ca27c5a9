package measure

import (
	"bytes"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/test/rig"
)

var fullSize = flag.String("full-size", "10G", "the size of the full volume that BenchmarkSnapshot takes snapshots of")

// timed returns the milliseconds that a command takes, with the start of its process.
func timed(n *rig.Node, args ...string) float64 {
	began := time.Now()
	n.Run(args...)
	return time.Since(began).Seconds() * 1000
}

func BenchmarkSnapshot(b *testing.B) {
	const rounds = 20
	c := rig.NewCluster(b, 3, func(n *rig.Node) { n.DiskSize = "16G" })
	n := c.Any()
	// One copy is all that a small machine has room for, and no data is touched.
	n.Run("volume", "create", "full", *fullSize, "--copies", "1")
	client := n.Open("full")
	fill(b, client)
	rig.Check(b, client.Close())
	n.Run("volume", "create", "huge", "10T")
	n.Write("huge", 9<<40, rig.Pattern(1, mib))
	time.Sleep(5 * time.Second) // For the disks to finish with the writes.
	for _, v := range []struct{ name, what string }{{"full", "a full " + *fullSize}, {"huge", "a 10T"}} {
		var snapshots, clones []float64
		for i := range rounds {
			snapshot := fmt.Sprint(v.name, "@", i)
			snapshots = append(snapshots, timed(c.Nodes[i%3], "snapshot", "create", snapshot))
			clones = append(clones, timed(c.Nodes[i%3], "volume", "clone", snapshot, fmt.Sprint(v.name, i)))
		}
		figure{fmt.Sprintf("slowest of %d snapshots of %s volume", rounds, v.what), slices.Max(snapshots), "ms"}.atMost(100)
		figure{fmt.Sprintf("slowest of %d clones of it", rounds), slices.Max(clones), "ms"}.atMost(100)
	}
	figure{"1,000 clones", timed(n, "volume", "clone", "full@0", "vm", "--count", "1000"), "ms"}.atMost(5000)
	n.Verify("vm-1000", 0, rig.Pattern(1, mib))
}

func BenchmarkSnapshotHold(b *testing.B) {
	const size, snapshots, every = 256 * mib, 30, 100 * time.Millisecond
	c := rig.NewCluster(b, 3, roomy)
	createFilled(b, c.Any(), "a", fmt.Sprint(size))
	writer := c.Any().Open("a")
	rig.Check(b, writer.Write(b.Context(), rig.Pattern(1, 4096), 0)) // Taking the volume is no hold.
	writes := startLoad(b, writer.Write, size, 16)
	time.Sleep(snapshots * every)
	_, usual := writes.finish()
	writes = startLoad(b, writer.Write, size, 16)
	for i := range snapshots {
		time.Sleep(every)
		c.Nodes[i%3].Run("snapshot", "create", fmt.Sprint("a@", i))
	}
	_, held := writes.finish()
	figure{"longest write of a busy writer", usual.Seconds() * 1000, "ms"}.print()
	figure{fmt.Sprintf("longest while %d snapshots are taken", snapshots), held.Seconds() * 1000, "ms"}.atMost(100)
}

func BenchmarkThousandSnapshots(b *testing.B) {
	const size, writesBetween = 128 * mib, 16
	n := rig.NewCluster(b, 3, roomy).Any()
	createFilled(b, n, "plain", fmt.Sprint(size))
	createFilled(b, n, "deep", fmt.Sprint(size))
	plain, deep, block := n.Open("plain"), n.Open("deep"), rig.Pattern(2, ids.BlockSize)
	for i := range 1000 {
		q := api.NewSnapshots{Snapshots: []api.SnapshotName{{Volume: "deep", Name: fmt.Sprint(i)}}}
		_, err := api.CreateSnapshots.Call(b.Context(), api.Client{Dir: n.Dir}, q)
		rig.Check(b, err)
		var writes errgroup.Group
		for range writesBetween {
			off := rand.Int64N(size/ids.BlockSize) * ids.BlockSize
			writes.Go(func() error { return plain.Write(b.Context(), block, off) })
			writes.Go(func() error { return deep.Write(b.Context(), block, off) })
		}
		rig.Check(b, writes.Wait())
	}
	// The two take turns, so that whatever else the machine does slows both.
	var random, sequential [2]float64
	var contents [2][]byte
	const turns = 4
	for turn := range 2 * turns {
		i, read := turn%2, []request{plain.Read, deep.Read}[turn%2]
		reads := startLoad(b, read, size, 16)
		time.Sleep(1500 * time.Millisecond)
		rate, _ := reads.finish()
		began := time.Now()
		contents[i] = readInOrder(b, read, size)
		random[i], sequential[i] = random[i]+rate/turns, sequential[i]+size/mib/time.Since(began).Seconds()/turns
	}
	if !bytes.Equal(contents[0], contents[1]) {
		b.Fatal("the same writes left the volumes different")
	}
	figure{"random reads without snapshots", random[0], "IOPS"}.print()
	figure{"share of that with 1,000 snapshots", 100 * random[1] / random[0], "%"}.atLeast(80)
	figure{"sequential reads without snapshots", sequential[0], "MiB/s"}.print()
	figure{"share of that with 1,000 snapshots", 100 * sequential[1] / sequential[0], "%"}.atLeast(80)
}

func readInOrder(b *testing.B, read request, size int64) []byte {
	var reads errgroup.Group
	reads.SetLimit(8)
	all := make([]byte, size)
	for off := int64(0); off < size; off += mib {
		reads.Go(func() error { return read(b.Context(), all[off:off+mib], off) })
	}
	rig.Check(b, reads.Wait())
	return all
}

func BenchmarkFleetReads(b *testing.B) {
	const size, clones, step = 80 * mib, 100, 256 << 10
	c := rig.NewCluster(b, 3, roomy)
	n := c.Any()
	createFilled(b, n, "golden", fmt.Sprint(size))
	n.Run("snapshot", "create", "golden@v1")
	n.Run("volume", "clone", "golden@v1", "vm", "--count", fmt.Sprint(clones))
	var reads []request
	for i := range clones {
		reads = append(reads, n.Open(fmt.Sprint("vm-", i+1)).Read)
	}
	time.Sleep(5 * time.Second) // For the disks to finish with the writes.
	var fleet errgroup.Group
	before, began, want := fileReads(b, c), time.Now(), rig.Pattern(1, mib)
	for _, read := range reads {
		fleet.Go(func() (err error) {
			got := make([]byte, step)
			for off := int64(0); off < size && err == nil; off += step {
				if err = read(b.Context(), got, off); err == nil && !bytes.Equal(got, want[off%mib:][:step]) {
					err = fmt.Errorf("a clone has the wrong bytes at %d", off)
				}
			}
			return err
		})
	}
	rig.Check(b, fleet.Wait())
	figure{"100 clones reading the same 80 MiB at once", clones * size / mib / time.Since(began).Seconds(), "MiB/s"}.print()
	fetched := float64(fileReads(b, c)-before) / size
	if fetched < 1 {
		b.Fatalf("only %.2f of it came from a device, so the rest was not counted", fetched)
	}
	figure{"times that the disks read it", fetched, ""}.atMost(1.2)
}

// fileReads returns how many bytes the nodes have read from devices, by proc_pid_io(5).
func fileReads(b *testing.B, c *rig.Cluster) (total int64) {
	for _, n := range c.Nodes {
		text, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", n.PID()))
		rig.Check(b, err)
		_, rest, _ := strings.Cut(string(text), "read_bytes:")
		var bytes int64
		_, err = fmt.Sscan(rest, &bytes)
		rig.Check(b, err)
		total += bytes
	}
	return total
}

func BenchmarkIncremental(b *testing.B) {
	const places, length = 160, 64 << 10 // 10 MiB in all, each in another object.
	n := rig.NewCluster(b, 3, roomy).Any()
	n.Run("volume", "create", "a", "1T")
	writer := n.Open("a")
	scatter := func(seed byte, count int64) {
		for i := range count {
			rig.Check(b, writer.Write(b.Context(), rig.Pattern(seed+byte(i), length), (1<<40)/count/mib*mib*i))
		}
	}
	scatter(0, 4000)
	n.Run("snapshot", "create", "a@old")
	scatter(1, places)
	n.Run("snapshot", "create", "a@new")
	began := time.Now()
	stream := n.Run("snapshot", "send", "a@new", "--from", "old")
	figure{"incremental stream of a 1 TiB volume with 10 MiB changed", time.Since(began).Seconds(), "s"}.atMost(2)
	if len(stream) < places*length || len(stream) > places*length+mib {
		b.Fatalf("the stream has %d bytes", len(stream))
	}
}
