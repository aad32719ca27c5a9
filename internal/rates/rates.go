// Package rates turns two readings of a cluster's counters into rates and latencies.
package rates

import (
	"cmp"
	"slices"

	"github.com/kelpie/kelpie/api"
)

// Cluster is what went on between two readings. Its lists are never null, and
// its rows have the busiest first.
type Cluster struct {
	// Total is that of all volumes.
	Total IO `json:"total"`
	// Nodes has the requests of each one's clients. A volume has a row for each gateway.
	Nodes   []Row `json:"nodes"`
	Volumes []Row `json:"volumes"`
	Disks   []Row `json:"disks"`
	// Silent nodes have no figures: they missed a reading, or restarted.
	Silent []string `json:"silent"`
}

// Row is the rates of a node, or of one of its volumes or disks.
type Row struct {
	Node string `json:"node"`
	Name string `json:"name,omitempty"`
	IO
}

// IO is the rates of reads and of writes.
type IO struct {
	Read  Rate `json:"read"`
	Write Rate `json:"write"`
}

func (io IO) requests() float64 { return io.Read.Requests + io.Write.Requests }

// Between compares two readings. Each node's own clock gives the time between
// them, so a slow answer does not bend a rate.
func Between(before, after api.Traffic) Cluster {
	c := Cluster{Nodes: []Row{}, Volumes: []Row{}, Disks: []Row{}, Silent: append([]string{}, after.Silent...)}
	earlier := map[string]api.NodeTraffic{}
	for _, n := range before.Nodes {
		earlier[n.Name] = n
	}
	var total flows
	for _, n := range after.Nodes {
		old, answered := earlier[n.Name]
		seconds := n.UptimeSeconds - old.UptimeSeconds
		if !answered || seconds <= 0 {
			c.Silent = append(c.Silent, n.Name)
			continue
		}
		volumes, served := compare(n.Name, old.Volumes, n.Volumes, seconds)
		disks, _ := compare(n.Name, old.Disks, n.Disks, seconds)
		c.Volumes, c.Disks = append(c.Volumes, volumes...), append(c.Disks, disks...)
		c.Nodes = append(c.Nodes, Row{Node: n.Name, IO: served.rates()})
		total.add(served)
	}
	c.Total = total.rates()
	slices.Sort(c.Silent)
	for _, rows := range [][]Row{c.Nodes, c.Volumes, c.Disks} {
		slices.SortStableFunc(rows, busiestFirst)
	}
	return c
}

func busiestFirst(a, b Row) int { return cmp.Compare(b.requests(), a.requests()) }

func compare(node string, before, after []api.IO, seconds float64) (rows []Row, sum flows) {
	earlier := map[string]*api.IO{}
	for i, io := range before {
		earlier[io.ID] = &before[i]
	}
	for _, io := range after {
		old := cmp.Or(earlier[io.ID], &api.IO{})
		f := flows{flowOf(old.Read, io.Read, seconds), flowOf(old.Write, io.Write, seconds)}
		rows = append(rows, Row{node, io.Name, f.rates()})
		sum.add(f)
	}
	return rows, sum
}
