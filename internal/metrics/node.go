package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/meter"
	"github.com/kelpie/kelpie/internal/recovery"
)

// These are the node's own, so they add up over the nodes.
var (
	volumeIO   = newRequests("volume", "through this gateway")
	diskIO     = newRequests("disk", "on this node's disks")
	cloneFetch = counter("clone_fetched_bytes", "Bytes that this gateway has fetched from the parents of clones.")

	// A disk that is down may have left its path to another, so this one needs the id.
	diskUp   = gauge("disk_up", "Whether a disk of this node is in service.", "disk", "id")
	diskSize = gauge("disk_size_bytes", "The room on a disk that is in service.", "disk")
	diskUsed = gauge("disk_used_bytes", "The room that is used on a disk that is in service.", "disk")
	diskFull = gauge("disk_full", "Whether a disk refuses writes that need space.", "disk")

	recoveryFetched = counter("recovery_fetched_bytes", "Bytes that this node's disks have fetched to catch up.")
	scrubChecked    = counter("scrub_checked_bytes", "Bytes that scrub has verified on this node.")
	scrubRepaired   = counter("scrub_repairs", "Blocks and copies that scrub has mended on this node.")
	scrubUnfinished = counter("scrub_errors", "Times that scrub could not check all that was due on this node.")
)

// requests is the families that count the requests of volumes, or of disks.
type requests struct {
	latency       *prometheus.Desc
	bytes, errors family
}

func newRequests(of, where string) requests {
	return requests{
		describe(of+"_request_seconds", "The latency of reads and writes "+where+".", of, "op"),
		counter(of+"_bytes", "Bytes read and written "+where+".", of, "op"),
		counter(of+"_errors", "Reads and writes that failed "+where+".", of, "op"),
	}
}

func (out scrape) traffic(t api.NodeTraffic) {
	out.put(cloneFetch, float64(t.FetchedBytes))
	for families, list := range map[requests][]api.IO{volumeIO: t.Volumes, diskIO: t.Disks} {
		for _, io := range list {
			out.requests(families, io.Read, io.Name, "read")
			out.requests(families, io.Write, io.Name, "write")
		}
	}
}

func (out scrape) requests(families requests, r api.Requests, labels ...string) {
	out.put(families.bytes, float64(r.Bytes), labels...)
	out.put(families.errors, float64(r.Errors), labels...)
	buckets, within := make(map[float64]uint64, meter.Buckets), uint64(0)
	for i, n := range r.Latencies[:meter.Buckets-1] {
		within += uint64(n)
		buckets[meter.Bound(i).Seconds()] = within
	}
	histogram, err := prometheus.NewConstHistogram(families.latency, uint64(r.Count), r.Seconds, buckets, labels...)
	out.send(families.latency, histogram, err)
}

func (out scrape) ownDisks(o health.Overview) {
	for _, d := range o.Disks {
		if d.Node != o.Node {
			continue
		}
		out.flag(diskUp, d.State != api.Down, d.Path, d.ID)
		if d.State != api.Down {
			out.put(diskSize, float64(d.SizeBytes), d.Path)
			out.put(diskUsed, float64(d.UsedBytes), d.Path)
			out.flag(diskFull, d.Full, d.Path)
		}
	}
}

func (out scrape) upkeep(t recovery.Totals) {
	out.put(recoveryFetched, float64(t.Fetched))
	out.put(scrubChecked, float64(t.Checked))
	out.put(scrubRepaired, float64(t.Repaired))
	out.put(scrubUnfinished, float64(t.Unfinished))
}
