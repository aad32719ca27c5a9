package rates

import (
	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/meter"
)

// Rate describes reads or writes. Its latencies are 0 if there were none.
type Rate struct {
	Requests    float64 `json:"requests_per_second"`
	Bytes       float64 `json:"bytes_per_second"`
	Errors      float64 `json:"errors_per_second"`
	MeanSeconds float64 `json:"mean_seconds"`
	// P99Seconds is an estimate, within a factor of two.
	P99Seconds float64 `json:"p99_seconds"`
}

// flow is how much each counter grew in a second. Unlike rates, flows add up.
type flow struct {
	requests, bytes, errors, seconds float64
	latencies                        [meter.Buckets]float64
}

func flowOf(before, after api.Requests, seconds float64) flow {
	if after.Count < before.Count || after.Bytes < before.Bytes {
		before = api.Requests{} // The counters began again.
	}
	growth := func(from, to int64) float64 { return float64(max(to-from, 0)) / seconds }
	f := flow{
		requests: growth(before.Count, after.Count), bytes: growth(before.Bytes, after.Bytes),
		errors: growth(before.Errors, after.Errors), seconds: max(after.Seconds-before.Seconds, 0) / seconds,
	}
	for i := range f.latencies {
		f.latencies[i] = growth(before.Latencies[i], after.Latencies[i])
	}
	return f
}

func (f *flow) add(other flow) {
	f.requests += other.requests
	f.bytes += other.bytes
	f.errors += other.errors
	f.seconds += other.seconds
	for i, n := range other.latencies {
		f.latencies[i] += n
	}
}

func (f *flow) rate() Rate {
	if f.requests == 0 {
		return Rate{}
	}
	return Rate{f.requests, f.bytes, f.errors, f.seconds / f.requests, f.quantile(0.99)}
}

// quantile takes the latencies in a class to be spread evenly over it.
func (f *flow) quantile(q float64) (seconds float64) {
	rank := q * f.requests
	for i, n := range f.latencies[:meter.Buckets-1] {
		bound := meter.Bound(i).Seconds()
		if rank <= n {
			return seconds + (bound-seconds)*rank/n
		}
		rank, seconds = rank-n, bound
	}
	return seconds
}

type flows struct{ read, write flow }

func (f *flows) add(other flows) {
	f.read.add(other.read)
	f.write.add(other.write)
}

func (f *flows) rates() IO { return IO{f.read.rate(), f.write.rate()} }
