package throttle

import (
	"slices"
	"time"
)

const (
	// freeStep and heldStep are how long rates are measured for, without and with a hold.
	freeStep = 200 * time.Millisecond
	heldStep = 100 * time.Millisecond
	// longestHold ends a hold, to see whether it is still needed.
	longestHold = 4 * time.Second
	// longestDrain is how long the requests that were let in before a hold may take.
	longestDrain = 800 * time.Millisecond

	// A volume is heavy if it costs at least leastHeavy a second, which is 8 MiB of
	// bulk writes, and heavyPart of what the heaviest does.
	leastHeavy = 128 << 20
	heavyPart  = 2.0 / 3
	// A volume is light only if it usually costs less than lightPart of what the
	// heaviest does: among many equal ones, some fall behind in any one step.
	lightPart = 0.5
	// nearlyIdle is a cost a second for which nobody is held: some 20 small reads.
	nearlyIdle = 24 * requestCost
	// lightRoom is how many heavy volumes' shares a hold leaves to the light ones.
	// It is more than one because they wait behind every large request.
	lightRoom = 3

	// A hold helps if the light volumes run leastGain times as fast, and gain at
	// least leastReturn of what the heavy ones lose. After maxMisses steps in a
	// row that do not help, it ends.
	leastGain   = 1.25
	leastReturn = 0.01
	maxMisses   = 2
	// Holds that do not help take one part in wasteShare of the time, and
	// maxWaste at a stretch.
	wasteShare = 32
	maxWaste   = 2 * maxMisses * heldStep
)

// Arbiter shares a gateway between volumes. What they compete for may be processors,
// links or disks, on any node, so it goes by experiment: it holds the heavy volumes
// back, and goes on only while that makes the light ones faster. The zero value is
// ready. It is for one goroutine.
type Arbiter struct {
	hold *hold
	// wasted is the time spent in holds that did not help, and not yet forgiven.
	wasted time.Duration
}

// hold is one spell in which the heavy volumes are held back.
type hold struct {
	heavy, light         []*Volume
	heavyFree, lightFree float64 // The rates of each kind together, before the hold.
	allowance            float64
	age                  time.Duration
	misses               int
}

// Step measures the open volumes, decides which to hold back, and returns when to
// call it again. With fewer than two volumes it holds none.
func (a *Arbiter) Step(volumes []*Volume) time.Duration {
	now := time.Now()
	for _, v := range volumes {
		v.measure(now)
	}
	if a.hold == nil {
		for _, v := range volumes {
			v.usage.learn()
		}
		if a.forgive(freeStep / wasteShare); a.wasted+maxMisses*heldStep <= maxWaste {
			a.hold = planHold(volumes)
		}
	} else if a.hold.dropClosed(now); !a.review(a.hold) {
		a.hold.allow(0)
		a.hold = nil
	}
	if a.hold == nil {
		return freeStep
	}
	a.hold.allow(a.hold.fairRate())
	return heldStep
}

func (a *Arbiter) forgive(d time.Duration) { a.wasted = max(a.wasted-d, 0) }

// planHold returns nil unless there are both heavy volumes and light ones that
// might want more.
func planHold(volumes []*Volume) *hold {
	_, highest := rates(volumes)
	if highest < leastHeavy {
		return nil
	}
	h, heaviest := new(hold), 0.0
	for _, v := range volumes {
		heaviest = max(heaviest, v.usage.usual)
	}
	for _, v := range volumes {
		if v.usage.rate >= heavyPart*highest {
			h.heavy = append(h.heavy, v)
		} else if v.usage.rate >= nearlyIdle && v.usage.usual < lightPart*heaviest && !v.usage.atLimit {
			h.light = append(h.light, v)
		}
	}
	if len(h.light) == 0 {
		return nil
	}
	h.heavyFree, _ = rates(h.heavy)
	h.lightFree, _ = rates(h.light)
	return h
}

// review reports whether a hold should go on after its latest step.
func (a *Arbiter) review(h *hold) bool {
	h.age += heldStep
	heavy, _ := rates(h.heavy)
	light, _ := rates(h.light)
	draining := h.age <= longestDrain && heavy > 1.5*h.allowance*float64(len(h.heavy))
	switch {
	case len(h.heavy) == 0 || len(h.light) == 0:
		return false
	case light >= leastGain*h.lightFree && light-h.lightFree >= leastReturn*(h.heavyFree-heavy):
		h.misses = 0
		a.forgive(heldStep)
	case !draining:
		h.misses++
		a.wasted = min(a.wasted+heldStep, maxWaste)
	}
	return h.misses < maxMisses && h.age < longestHold
}

// dropClosed lets go of the volumes that were not measured now.
func (h *hold) dropClosed(now time.Time) {
	closed := func(v *Volume) bool {
		if v.usage.at.Equal(now) {
			return false
		}
		v.allowance.Store(0)
		return true
	}
	h.heavy, h.light = slices.DeleteFunc(h.heavy, closed), slices.DeleteFunc(h.light, closed)
}

// fairRate is what each heavy volume may cost: an equal share of what they had,
// but never less than a light volume takes.
func (h *hold) fairRate() float64 {
	_, busiest := rates(h.light)
	return max(h.heavyFree/float64(len(h.heavy)+lightRoom), busiest)
}

func (h *hold) allow(rate float64) {
	h.allowance = rate
	for _, v := range h.heavy {
		v.allowance.Store(int64(rate))
	}
}
