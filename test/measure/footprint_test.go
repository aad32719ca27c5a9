package measure

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/test/procstat"
	"github.com/kelpie/kelpie/test/rig"
)

func BenchmarkIdle(b *testing.B) {
	const window = 20 * time.Second
	c := rig.NewCluster(b, 3, roomy)
	createFilled(b, c.Any(), "a", "256M")
	c.Any().Open("a") // A guest that does nothing.
	time.Sleep(10 * time.Second)
	before := map[*rig.Node]time.Duration{}
	for _, n := range c.Nodes {
		before[n], _ = usage(b, n)
	}
	time.Sleep(window)
	var busiest time.Duration
	var largest int64
	for _, n := range c.Nodes {
		ran, resident := usage(b, n)
		busiest, largest = max(busiest, ran-before[n]), max(largest, resident)
	}
	figure{"memory of the largest idle node, with its caches", float64(largest) / mib, "MiB"}.atMost(100)
	figure{"share of a core that the busiest idle node takes", 100 * busiest.Seconds() / window.Seconds(), "%"}.atMost(1)
}

// usage returns a node's processor time and resident memory.
func usage(b *testing.B, n *rig.Node) (ran time.Duration, resident int64) {
	u, err := procstat.Read(n.PID())
	rig.Check(b, err)
	return u.Processor, u.Resident
}

func BenchmarkLargestVolume(b *testing.B) {
	c := rig.NewCluster(b, 3)
	var disks, dirs []string
	for _, n := range c.Nodes {
		disks, dirs = append(disks, n.Disks...), append(dirs, n.Dir)
	}
	data, catalogs, began := rig.Allocated(b, disks...), rig.Allocated(b, dirs...), time.Now()
	c.Any().Run("volume", "create", "a", "256T")
	figure{"time to create the cluster's first volume, of 256 TiB", time.Since(began).Seconds(), "s"}.atMost(1)
	c.Any().Verify("a", 256<<40-mib, make([]byte, mib))
	c.AwaitHealthy()
	figure{"space that it takes on all disks", float64(rig.Allocated(b, disks...)-data) / 1024, "KiB"}.atMost(0)
	figure{"growth of all catalogs", float64(rig.Allocated(b, dirs...)-catalogs) / 1024, "KiB"}.print()
}
