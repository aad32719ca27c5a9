package result

import (
	"math"
	"slices"
)

// Spread sums up some times. It is all zero if there were none.
type Spread struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P95  float64 `json:"p95"`
	Max  float64 `json:"max"`
}

// SpreadOf takes percentiles by nearest rank, so that each is one of the values.
func SpreadOf(values []float64) (s Spread) {
	if len(values) == 0 {
		return s
	}
	sorted, n := slices.Sorted(slices.Values(values)), float64(len(values))
	for _, v := range sorted {
		s.Mean += v / n
	}
	rank := func(percent float64) float64 { return sorted[int(math.Ceil(percent*n/100))-1] }
	s.P50, s.P95, s.Max = rank(50), rank(95), rank(100)
	return s
}

// Total returns the rate of workloads that ran at once.
func Total(rates []Rate) (total Rate) {
	waiting := 0.0
	for _, r := range rates {
		total.IOPS += r.IOPS
		total.BytesPerSecond += r.BytesPerSecond
		waiting += r.IOPS * r.LatencySeconds
	}
	if total.IOPS > 0 {
		total.LatencySeconds = waiting / total.IOPS
	}
	return total
}

// SumUp derives a fleet's figures from those of its VMs. A phase that failed
// counts for its bytes, but not for its time.
func (f *Fleet) SumUp() {
	var guests Bytes
	var rates []Rate
	f.Failed = 0
	for _, vm := range f.Machines {
		if vm.Error != "" {
			f.Failed++
		}
		for _, p := range []*Phase{vm.Boot, vm.Fill, vm.Work, vm.Shutdown} {
			if p != nil {
				guests = guests.Plus(p.Bytes)
			}
		}
		if vm.Rate != nil {
			rates = append(rates, *vm.Rate)
		}
	}
	f.GuestReadBytes, f.GuestWrittenBytes = guests.Read, guests.Written
	if len(rates) > 0 {
		f.Rate = new(Total(rates))
	}
	boot := func(vm *VM) *Phase { return vm.Boot }
	f.BootSeconds = f.spread(boot, seconds)
	f.ShutdownSeconds = f.spread(func(vm *VM) *Phase { return vm.Shutdown }, seconds)
	if oneBoot := f.spread(boot, bytesRead).Mean; oneBoot > 0 {
		for i, g := range f.Gateways {
			f.Gateways[i].BootsWorth = float64(g.FetchedBytes) / oneBoot
		}
	}
}

func seconds(p *Phase) float64   { return p.Seconds }
func bytesRead(p *Phase) float64 { return float64(p.Read) }

func (f *Fleet) spread(phase func(*VM) *Phase, figure func(*Phase) float64) Spread {
	var values []float64
	for _, vm := range f.Machines {
		if p := phase(vm); p != nil && !p.Failed {
			values = append(values, figure(p))
		}
	}
	return SpreadOf(values)
}

// BootsWorth returns the most that any gateway fetched.
func (f *Fleet) BootsWorth() (most float64) {
	for _, g := range f.Gateways {
		most = max(most, g.BootsWorth)
	}
	return most
}

// Failures returns the VMs of a run that failed.
func (r *Run) Failures() (failed []*VM) {
	for _, f := range r.Fleets {
		for _, vm := range f.Machines {
			if vm.Error != "" {
				failed = append(failed, vm)
			}
		}
	}
	return failed
}
