package measure

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
	"github.com/kelpie/kelpie/test/rig"
)

var (
	shrink = flag.Int("shrink", 1, "divide the counts and times of the Scale benchmarks by this, to try them out")
	// A file system that discards takes many minutes to free half a million lone blocks.
	scaleDisks = flag.String("scale-disks", "/dev/shm", "where the Scale benchmarks keep 3 GiB of data; journals are in TMPDIR")
)

// busyObjects is how many objects get requests. Their maps fit in the cache, so
// that it holds the same however many other objects there are.
const busyObjects = 1000

// BenchmarkScaleObjects writes one block to each object. An object costs a node
// the same memory and start-up time whether it is full or not.
func BenchmarkScaleObjects(b *testing.B) {
	const objectsPerTiB = 1 << 40 / ids.ObjectSize
	small, large := compareScales(b, "objects", 25_000, func(s *specimen) {
		s.node.Run("volume", "create", "a", fmt.Sprint(int64(s.count)*ids.ObjectSize), "--copies", "1")
		s.volumes, s.objects = []string{"a"}, min(busyObjects, s.count)
		client, began := s.node.Open("a"), time.Now()
		inParallel(b, s.count, func(i int) error { return client.Write(b.Context(), scaleBlock, int64(i)*ids.ObjectSize) })
		rig.Check(b, client.Close())
		figure{fmt.Sprintf("first writes to %d objects", s.count), float64(s.count) / time.Since(began).Seconds(), "IOPS"}.print()
	})
	more := float64(large.memory-small.memory) / mib / float64(large.count-small.count) * objectsPerTiB
	figure{"memory for each further TiB stored", more, "MiB"}.atMost(64)
	figure{fmt.Sprintf("restart after a crash with %d objects", large.count), large.startUp.Seconds(), "s"}.atMost(5)
}

func BenchmarkScaleVolumes(b *testing.B) {
	compareScales(b, "volumes", 1000, func(s *specimen) { s.makeFleet(1) })
}

// BenchmarkScaleConnections gives each connection a volume, as each guest has.
func BenchmarkScaleConnections(b *testing.B) {
	compareScales(b, "connections", 100, func(s *specimen) { s.makeFleet(s.count) })
}

// compareScales measures a node with few of something, and one with ten times as many.
func compareScales(b *testing.B, things string, few int, populate func(*specimen)) (small, large *specimen) {
	// Two nodes that are alike differ by this much on a quiet machine.
	const turns, noise = 4, 1.1
	few = max(few / *shrink, 10)
	pair := [2]*specimen{{b: b, count: few}, {b: b, count: 10 * few}}
	for _, s := range pair {
		s.node = rig.NewCluster(b, 1, s.place).Any()
		populate(s)
	}
	small, large = pair[0], pair[1]
	large.objects = small.objects
	for _, s := range pair {
		s.node.Restart() // Memory then has nothing left over from the filling.
		s.connect()
	}
	// The two take turns, so that whatever else the machine does slows both.
	var reads, writes [2]float64
	for turn := range 2 * turns {
		i := turn % 2
		reads[i] += pair[i].cost((*nbd.Client).Read) / turns
		writes[i] += pair[i].cost((*nbd.Client).Write) / turns
	}
	for _, s := range pair {
		_, s.memory = usage(b, s.node)
		s.crash()
	}
	growth := func(what, unit string, from, to, most float64) {
		figure{fmt.Sprintf("%s with %d %s", what, small.count, things), from, unit}.print()
		figure{fmt.Sprintf("  with %d", large.count), to, unit}.atMost(most * from)
	}
	growth("processor time of a read", "µs", reads[0], reads[1], noise)
	growth("processor time of a write", "µs", writes[0], writes[1], noise)
	growth("memory", "MiB", float64(small.memory)/mib, float64(large.memory)/mib, 10)
	growth("restart after a crash", "s", small.startUp.Seconds(), large.startUp.Seconds(), 10)
	return small, large
}

func scaled(d time.Duration) time.Duration { return d / time.Duration(*shrink) }

func inParallel(b *testing.B, count int, do func(i int) error) {
	var workers errgroup.Group
	workers.SetLimit(128)
	for i := range count {
		workers.Go(func() error { return do(i) })
	}
	rig.Check(b, workers.Wait())
}
