package usage

import (
	"context"
	"maps"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/vmbench/internal/result"
)

// clusterEvery is longer than this host's pace, as a reading asks every node.
const clusterEvery = time.Second

// Cluster adds up Kelpie's traffic from its first reading on. A node that dies
// keeps what it was last seen to have done, and one that restarts goes on from there.
type Cluster struct {
	client api.Client

	// turn is held for a whole reading: of two at once, the later to be added could be
	// the older, and would look like a restart.
	turn   chan struct{}
	last   map[counterID]int64
	totals Totals
}

type counterID struct{ node, disk, what string }

// Totals are the bytes of all disks, what each gateway has fetched, and the bytes of
// each volume since it was opened.
type Totals struct {
	Disks   result.Bytes
	Fetched map[string]int64
	Volumes map[string]result.Bytes
}

// NewCluster returns a Cluster that has yet to take its first reading.
func NewCluster(client api.Client) *Cluster {
	return &Cluster{client, make(chan struct{}, 1), map[counterID]int64{}, Totals{Fetched: map[string]int64{}}}
}

// Read brings the totals up to date.
func (c *Cluster) Read(ctx context.Context) (Totals, error) {
	c.turn <- struct{}{}
	defer func() { <-c.turn }()
	traffic, err := api.GetTraffic.Call(ctx, c.client, api.None{})
	c.add(traffic)
	return Totals{c.totals.Disks, maps.Clone(c.totals.Fetched), volumeBytes(traffic)}, err
}

func volumeBytes(traffic api.Traffic) map[string]result.Bytes {
	volumes := map[string]result.Bytes{}
	for _, n := range traffic.Nodes {
		for _, v := range n.Volumes {
			volumes[v.Name] = volumes[v.Name].Plus(result.Bytes{Read: v.Read.Bytes, Written: v.Write.Bytes})
		}
	}
	return volumes
}

func (c *Cluster) add(traffic api.Traffic) {
	for _, n := range traffic.Nodes {
		c.totals.Fetched[n.Name] += c.growth(counterID{n.Name, "", "fetched"}, n.FetchedBytes)
		for _, d := range n.Disks {
			c.totals.Disks.Read += c.growth(counterID{n.Name, d.Name, "read"}, d.Read.Bytes)
			c.totals.Disks.Written += c.growth(counterID{n.Name, d.Name, "written"}, d.Write.Bytes)
		}
	}
}

func (c *Cluster) growth(id counterID, now int64) int64 {
	before, seen := c.last[id]
	c.last[id] = now
	switch {
	case !seen:
		return 0
	case now < before:
		return now
	default:
		return now - before
	}
}

// Probe watches the cluster's disks.
func (c *Cluster) Probe() Probe {
	return Probe{clusterEvery, func(ctx context.Context) ([]Counter, error) {
		t, err := c.Read(ctx)
		return []Counter{
			{Resource: result.Disk, Name: "Kelpie, read", Total: float64(t.Disks.Read)},
			{Resource: result.Disk, Name: "Kelpie, written", Total: float64(t.Disks.Written)},
		}, err
	}}
}
