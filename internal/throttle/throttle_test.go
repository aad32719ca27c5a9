package throttle

import (
	"testing"
	"testing/synctest"
	"time"
)

// pass waits until the gate lets a write in, and returns how long that took.
func pass(g *Gate, limits Limits, bytes int64) float64 {
	began := time.Now()
	for wait := time.Duration(1); wait > 0; time.Sleep(wait) {
		wait = g.Pace(limits, true, bytes)
	}
	return time.Since(began).Seconds()
}

func TestTheTighterLimitHolds(t *testing.T) {
	for _, test := range []struct {
		limits Limits
		want   float64
	}{{Limits{Requests: 500}, 500}, {Limits{Bytes: mib}, 256}, {Limits{100, mib}, 100}, {Limits{500, mib}, 256}} {
		simulate(t, 1, func(m *machine) {
			l := smallReads
			l.limits = test.limits
			within(m, "the rate of the first 3 s", m.rates(3*time.Second, m.share(l)...)[0], test.want, 1.1*test.want)
		})
	}
}

func TestConnectionsShareALimitEqually(t *testing.T) {
	simulate(t, 1, func(m *machine) {
		deep, shallow, v := smallReads, smallReads, new(Volume)
		deep.limits, deep.depth = Limits{Requests: 200}, 64
		shallow.limits, shallow.depth = deep.limits, 1
		tallies := []*Volume{new(Volume), new(Volume), new(Volume)}
		m.connect(tallies[0], v.Gate(false), deep)
		m.connect(tallies[1], v.Gate(false), shallow)
		m.connect(tallies[2], v.Gate(true), deep)
		time.Sleep(time.Second)
		rates := m.rates(5*time.Second, tallies...)
		within(m, "the deep connection's rate", rates[0], 99, 101)
		within(m, "the shallow one's", rates[1], 99, 101)
		within(m, "that of a snapshot's reader", rates[2], 199, 201)
	})
}

func TestAnIdleVolumeSavesOneBurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, limits := new(Volume).Gate(false), Limits{Requests: 1000}
		pass(g, limits, 0)
		time.Sleep(time.Hour)
		burst := 0.0
		for pass(g, limits, 0) == 0 && burst < 1000 {
			burst++
		}
		within(t, "the burst", burst, 250, 251)
	})
}

func TestALargeRequestGoesAndIsPaidFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, limits := new(Volume), Limits{Bytes: mib}
		first := v.Gate(false)
		within(t, "its wait", pass(first, limits, 32*mib), 0, 0)
		first.Close()
		within(t, "the next connection's", pass(v.Gate(false), limits, 1), 31.7, 31.8)
	})
}

func TestAWithdrawnRequestCostsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v, limits := new(Volume), Limits{Bytes: mib}
		dropped := v.Gate(false)
		pass(dropped, limits, mib)
		dropped.Pace(limits, true, 32*mib)
		dropped.Close()
		within(t, "the next wait", pass(v.Gate(false), limits, 1), 0.7, 0.8)
	})
}

func TestARequestLetInEarlyIsStillPaidFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, limits := new(Volume).Gate(false), Limits{Bytes: mib}
		pass(g, limits, mib)
		g.Pace(limits, true, mib)
		g.Admit()
		within(t, "the next wait", pass(g, limits, 1), 1.7, 1.8)
	})
}

func TestAChangeReachesARequestThatWaits(t *testing.T) {
	for _, test := range []struct {
		limits Limits
		wait   float64
	}{{Limits{}, 0}, {Limits{Requests: 1}, 0}, {Limits{Bytes: 10 * mib}, 1}, {Limits{Bytes: mib / 2}, 20}} {
		synctest.Test(t, func(t *testing.T) {
			g, old := new(Volume).Gate(false), Limits{Bytes: mib}
			pass(g, old, 10*mib+mib/4)
			within(t, "the time until it asks again", g.Pace(old, true, 1).Seconds(), 0.1, 0.1)
			within(t, "its wait", pass(g, test.limits, 1), test.wait, test.wait+0.001)
		})
	}
}

func TestLiftingALimitForgivesItsDebt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, limits := new(Volume).Gate(false), Limits{Bytes: mib}
		pass(g, limits, 32*mib)
		pass(g, Limits{}, 1)
		within(t, "the wait under a new limit", pass(g, limits, 1), 0, 0)
	})
}

func TestAFreeVolumeTakesNoLockAndAllocatesNothing(t *testing.T) {
	v := new(Volume)
	g := v.Gate(false)
	for _, b := range []*bucket{&v.own.requests, &v.own.bytes, &v.own.share} {
		b.mu.Lock()
	}
	within(t, "allocations", testing.AllocsPerRun(100, func() { g.Pace(Limits{}, true, mib) }), 0, 0)
}
