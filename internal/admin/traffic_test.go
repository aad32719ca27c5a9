package admin_test

import (
	"slices"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
)

func (c cluster) traffic(on string) api.Traffic {
	c.Helper()
	traffic, err := c.on(on).Traffic(c.Context())
	c.ok(err)
	return traffic
}

func TestTrafficCountsAWriteOnItsGatewayAndOnEveryDisk(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		c.create("db", 64*MiB, 3)
		c.write(0, slices.Repeat([]byte{7}, MiB))
		traffic := c.traffic("n2")
		if len(traffic.Nodes) != 3 || len(traffic.Silent) != 0 {
			c.Fatalf("got %+v", traffic)
		}
		for _, n := range traffic.Nodes {
			if len(n.Disks) != 1 || n.Disks[0].Name != "/k/d" || n.Disks[0].Write.Bytes != MiB {
				c.Errorf("node %s has the disks %+v", n.Name, n.Disks)
			}
			if n.Name != "n1" && len(n.Volumes) > 0 {
				c.Errorf("node %s has the volumes %+v", n.Name, n.Volumes)
			}
		}
		if v := traffic.Nodes[0].Volumes; len(v) != 1 || v[0].Name != "db" || v[0].Write.Count != 1 || v[0].Write.Bytes != MiB || v[0].Read.Count != 0 {
			c.Errorf("the gateway has the volumes %+v", v)
		}
	})
}

func TestSilentNodeDoesNotHoldUpTraffic(t *testing.T) {
	simulate(t, 3, func(c cluster) {
		within := func(limit time.Duration) {
			c.Helper()
			began := time.Now()
			traffic := c.traffic("n1")
			if took := time.Since(began); took > limit || len(traffic.Nodes) != 2 || !slices.Equal(traffic.Silent, []string{"n3"}) {
				c.Errorf("after %v got %+v", took, traffic)
			}
		}
		c.net.Isolate("n3")
		within(time.Second)
		c.await(func() (bool, any) {
			n, _ := c.nodes["n1"].Parts().Catalog.State().NodeNamed("n3")
			return n.Down, n
		})
		within(100 * time.Millisecond)
	})
}
