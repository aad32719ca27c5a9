// Package metrics describes a node to Prometheus. It keeps no counts of its own:
// each scrape reads those that the node keeps anyway.
package metrics

import (
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/recovery"
	"github.com/kelpie/kelpie/internal/release"
)

// Reading is what a node knows at a scrape.
type Reading struct {
	Overview health.Overview
	Traffic  api.NodeTraffic
	Upkeep   recovery.Totals
}

// New returns the metrics of this process, and those of what read returns.
func New(read func() Reading) prometheus.Gatherer {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(read), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

type collector func() Reading

// Describe names no metric, since which there are depends on the node's state.
func (collector) Describe(chan<- *prometheus.Desc) {}

var buildInfo = gauge("build_info", "Always 1. The labels name the node and its build.", "node", "version", "go")

// Collect leaves out what the node cannot know, rather than calling it 0.
func (read collector) Collect(metrics chan<- prometheus.Metric) {
	r, out := read(), scrape(metrics)
	out.put(buildInfo, 1, r.Overview.Node, release.Version(), runtime.Version())
	out.health(r.Overview)
	if r.Overview.Member {
		out.ownDisks(r.Overview)
		out.traffic(r.Traffic)
		out.upkeep(r.Upkeep)
	}
	if r.Overview.Quorum {
		out.cluster(r.Overview)
	}
}

// family is the metrics of one name.
type family struct {
	*prometheus.Desc
	kind prometheus.ValueType
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("kelpie_"+name, help, labels, nil)
}

func gauge(name, help string, labels ...string) family {
	return family{describe(name, help, labels...), prometheus.GaugeValue}
}

func counter(name, help string, labels ...string) family {
	return family{describe(name+"_total", help, labels...), prometheus.CounterValue}
}

// scrape takes the metrics of one scrape.
type scrape chan<- prometheus.Metric

func (out scrape) put(f family, value float64, labels ...string) {
	metric, err := prometheus.NewConstMetric(f.Desc, f.kind, value, labels...)
	out.send(f.Desc, metric, err)
}

func (out scrape) flag(f family, set bool, labels ...string) {
	if set {
		out.put(f, 1, labels...)
	} else {
		out.put(f, 0, labels...)
	}
}

// send reports a metric that could not be made, and lets the others through.
func (out scrape) send(desc *prometheus.Desc, metric prometheus.Metric, err error) {
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	out <- metric
}
