package throttle

import "time"

// Cost is in bytes read. It need only tell heavy volumes from light ones: whether
// holding one back is of any use is measured.
const (
	// requestCost is what a request costs beyond its bytes.
	requestCost = 16 << 10
	// writeFactor is how much dearer a write is, which several nodes must
	// decrypt, checksum, journal and sync.
	writeFactor = 16
	// stale is the age from which a reading says nothing of the present rate.
	stale = time.Second
	// usualSteps is about how many steps a volume's usual rate is the mean of.
	usualSteps = 5
)

func cost(write bool, requests, bytes int64) int64 {
	if write {
		return writeFactor * (requests*requestCost + bytes)
	}
	return requests*requestCost + bytes
}

// usage is what an Arbiter last saw of a volume.
type usage struct {
	at      time.Time
	spent   int64 // It may wrap around.
	rate    float64
	usual   float64 // The rate of late, while no volume was held.
	atLimit bool
}

func (u *usage) learn() { u.usual += (u.rate - u.usual) / usualSteps }

// measure finds the volume's cost a second since the last call. Only requests that
// have ended count, so a volume that is stuck looks idle.
func (v *Volume) measure(now time.Time) {
	reads, writes := v.Meter.Read.Load(), v.Meter.Write.Load()
	next := usage{at: now, atLimit: v.atLimit.Swap(false)}
	next.spent = cost(false, reads.Count, reads.Bytes) + cost(true, writes.Count, writes.Bytes)
	if elapsed := now.Sub(v.usage.at); elapsed > 0 && elapsed < stale {
		next.rate = float64(next.spent-v.usage.spent) / elapsed.Seconds()
		next.usual = v.usage.usual
	}
	v.usage = next
}

// rates returns the sum of some volumes' rates, and the highest.
func rates(volumes []*Volume) (sum, highest float64) {
	for _, v := range volumes {
		sum, highest = sum+v.usage.rate, max(highest, v.usage.rate)
	}
	return sum, highest
}
