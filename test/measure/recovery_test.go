package measure

import (
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/test/rig"
)

func BenchmarkCatchUp(b *testing.B) {
	const writes, stride = 200, gib / 200 / ids.BlockSize * ids.BlockSize // Each hits another object.
	network := rig.NewNetwork(b)
	c := rig.NewCluster(b, 3, network.Attach, roomy)
	gateway, absent := c.Nodes[0], c.Nodes[2]
	createFilled(b, gateway, "a", "1G")
	absent.Kill()
	client := gateway.Open("a")
	for i := range int64(writes) {
		rig.Check(b, client.Write(b.Context(), rig.Pattern(byte(2+i), ids.BlockSize), i*stride))
	}
	rig.Check(b, client.Close())

	before, began := network.Traffic(absent), time.Now()
	absent.Start()
	c.AwaitHealthy()
	figure{"traffic of a node that missed 200 writes of 4 KiB", float64(network.Traffic(absent)-before) / mib, "MiB"}.atMost(16)
	figure{"time from its start to health", time.Since(began).Seconds(), "s"}.print()
	for i := range int64(writes) {
		absent.Verify("a", i*stride, rig.Pattern(byte(2+i), ids.BlockSize))
	}
}

func BenchmarkRebuild(b *testing.B) {
	c := rig.NewCluster(b, 5, roomy)
	gateway := c.Nodes[0]
	createFilled(b, gateway, "a", "1G")
	client := gateway.Open("a")
	sequential := fill(b, client)
	rig.Check(b, client.Close())

	client = gateway.Open("a")
	reads := startLoad(b, client.Read, gib, 16)
	time.Sleep(8 * time.Second)
	usual, _ := reads.finish()

	lost := lose(gateway, c.Nodes[4])
	reads = startLoad(b, client.Read, gib, 16)
	yielding := rebuild(b, gateway, c.Nodes[4], lost)
	during, _ := reads.finish()
	figure{"random reads", usual, "IOPS"}.print()
	figure{"random reads during a rebuild", during, "IOPS"}.print()
	figure{"share that guests keep", 100 * during / usual, "%"}.atLeast(70)
	figure{"rebuild under guests", yielding, "MiB/s"}.print()

	alone := rebuild(b, gateway, c.Nodes[3], lose(gateway, c.Nodes[3]))
	figure{"sequential writes", sequential, "MiB/s"}.print()
	figure{"rebuild without guests", alone, "MiB/s"}.print()
	figure{"its share of the sequential rate", 100 * alone / sequential, "%"}.atLeast(50)
}

// lose kills a node, and returns how many MiB of copies went with it.
func lose(witness, victim *rig.Node) float64 {
	stored := func() int64 { return rig.JSON[api.Volume](witness, "volume", "info", "a").StoredBytes }
	before := stored()
	victim.Kill()
	return float64(before-stored()) / mib
}

// rebuild removes a dead node, and returns the MiB/s at which its copies come back.
func rebuild(b *testing.B, witness, dead *rig.Node, lost float64) float64 {
	began := time.Now()
	witness.Run("node", "remove", dead.Name, "--yes")
	witness.Run("cluster", "wait", "--timeout", rig.Patience.String())
	if lost <= 0 {
		b.Fatalf("%s held nothing to rebuild", dead.Name)
	}
	return lost / time.Since(began).Seconds()
}
