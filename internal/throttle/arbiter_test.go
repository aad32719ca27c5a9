package throttle

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// What the loads do alone on one core, and how long they are watched.
const (
	readsAlone  = 5000
	writesAlone = 200
	watch       = 10 * time.Second
)

func TestSmallReadsKeepHalfBesideBulkWrites(t *testing.T) {
	for _, depth := range []int{2, 8, 64} {
		simulate(t, 1, func(m *machine) {
			writes := bulkWrites
			writes.depth = depth
			rates := m.rates(watch, m.share(smallReads, writes)...)
			reader, writer := rates[0]/readsAlone, rates[1]/writesAlone
			within(m, "the reader's share", reader, 0.5, 1)
			within(m, "the writer's", writer, 0.2, 1)
			within(m, "the machine's use", reader+writer, 0.99, 1.01)
		})
	}
}

func TestAWriterThatStartsLaterIsSoonHeld(t *testing.T) {
	simulate(t, 1, func(m *machine) {
		volumes := m.share(smallReads, load{depth: 1, think: time.Hour})
		time.Sleep(3 * time.Second)
		m.connect(volumes[1], volumes[1].Gate(false), bulkWrites)
		within(m, "the reader's share of the first 2 s", m.rates(2*time.Second, volumes...)[0]/readsAlone, 0.5, 1)
	})
}

func TestALimitHoldsBesideANeighbour(t *testing.T) {
	simulate(t, 1, func(m *machine) {
		writes := bulkWrites
		writes.limits.Bytes = writesAlone / 10 * mib
		rates := m.rates(watch, m.share(smallReads, writes)...)
		within(m, "the reader's share", rates[0]/readsAlone, 0.85, 1)
		within(m, "the writer's", rates[1]/writesAlone, 0.095, 0.105)
	})
}

func TestANeighbourThatCannotGainCostsLittle(t *testing.T) {
	for name, test := range map[string]struct {
		cores int
		light load
		keeps float64
	}{
		"nearly idle":      {1, load{bytes: 4 * kib, depth: 1, think: 100 * time.Millisecond}, 0.999},
		"thinking":         {1, load{bytes: 4 * kib, depth: 1, think: 10 * time.Millisecond}, 0.95},
		"stuck":            {2, load{bytes: 4 * kib, depth: 1, service: time.Hour}, 0.999},
		"at its own limit": {1, load{bytes: 4 * kib, depth: 64, limits: Limits{Requests: 100}}, 0.99},
		"with room enough": {12, smallReads, 0.95},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, test.cores, func(m *machine) {
				alone := float64(writesAlone)
				if test.cores > bulkWrites.depth {
					alone, test.light.service = alone*float64(bulkWrites.depth), 4*time.Millisecond
				}
				within(m, "the writer's share", m.rates(3*watch, m.share(test.light, bulkWrites)...)[1]/alone, test.keeps, 1.01)
			})
		})
	}
}

func TestEqualVolumesGetEqualShares(t *testing.T) {
	simulate(t, 1, func(m *machine) {
		for _, rate := range m.rates(watch, m.share(bulkWrites, bulkWrites, bulkWrites)...) {
			within(m, "a writer's share", rate/writesAlone, 0.33, 0.34)
		}
	})
}

// By chance some of them look light at any moment.
func TestSixteenEqualVolumesKeepTheirTotal(t *testing.T) {
	const volumes = 16
	for _, test := range []struct {
		cores, depth int
		service      time.Duration
	}{
		{1, 1, time.Millisecond}, {2, 8, 5 * time.Millisecond},
		{16, 1, 5 * time.Millisecond}, {16, 1, 20 * time.Millisecond}, {64, 4, 50 * time.Millisecond},
	} {
		t.Run(fmt.Sprint(test), func(t *testing.T) {
			simulate(t, test.cores, func(m *machine) {
				l := load{write: true, bytes: mib, service: test.service, uneven: true, depth: test.depth}
				total := 0.0
				for _, rate := range m.rates(3*watch, m.share(slices.Repeat([]load{l}, volumes)...)...) {
					total += rate
				}
				within(m, "the machine's use", total*test.service.Seconds()/float64(test.cores), 0.985, 1.015)
			})
		})
	}
}

func TestAGuestDoesNotWaitInLineWithItsBackup(t *testing.T) {
	simulate(t, 2, func(m *machine) {
		v, guest := new(Volume), new(Volume)
		v.allowance.Store(leastHeavy)
		m.connect(v, v.Gate(true), load{bytes: 4 * mib, service: time.Millisecond, depth: 1})
		m.connect(guest, v.Gate(false), load{bytes: 4 * kib, service: time.Millisecond, depth: 1})
		rates := m.rates(watch, v, guest)
		within(m, "the backup's rate", rates[0], 31, 33)
		within(m, "the guest's", rates[1], 990, 1000)
	})
}

func TestADeepQueueBuysNoLargerShare(t *testing.T) {
	simulate(t, 1, func(m *machine) {
		deep := bulkWrites
		deep.depth *= 4
		rates := m.rates(watch, m.share(bulkWrites, deep)...)
		within(m, "the shallow writer's share", rates[0]/writesAlone, 0.4, 0.6)
		within(m, "both together", (rates[0]+rates[1])/writesAlone, 0.99, 1.01)
	})
}

func TestAHoldEndsWhenTheLightVolumeCloses(t *testing.T) {
	simulate(t, 1, func(m *machine) {
		light, heavy, arbiter := new(Volume), new(Volume), new(Arbiter)
		m.connect(light, light.Gate(false), smallReads)
		m.connect(heavy, heavy.Gate(false), bulkWrites)
		for range 10 {
			time.Sleep(arbiter.Step([]*Volume{light, heavy}))
		}
		held := heavy.allowance.Load()
		arbiter.Step([]*Volume{heavy})
		if now := heavy.allowance.Load(); held == 0 || now != 0 {
			m.Errorf("the allowance was %d, and is %d", held, now)
		}
	})
}
