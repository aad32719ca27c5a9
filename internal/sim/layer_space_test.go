package sim_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
)

// wasteSize is what each way of wasting space has written, and no longer needs.
const wasteSize = 8 * sim.MiB

// A waste readies a volume, and returns the step that frees wasteSize of it, and
// what can be read afterwards.
type waste func(c layered, v *sim.Volume) (free func(), kept []*sim.Volume)

var wastes = map[string]waste{
	"trim": func(_ layered, v *sim.Volume) (func(), []*sim.Volume) {
		return func() { v.Trim(0, wasteSize) }, []*sim.Volume{v}
	},
	"delete a volume with snapshots": func(c layered, v *sim.Volume) (func(), []*sim.Volume) {
		c.snapshot(v, "s")
		return func() { c.remove(v) }, nil
	},
	"delete an overwritten snapshot": func(c layered, v *sim.Volume) (func(), []*sim.Volume) {
		s := c.snapshot(v, "s")
		c.fill(v, 2, 0, wasteSize)
		return func() { c.remove(s) }, []*sim.Volume{v}
	},
	"delete a snapshot between two": func(c layered, v *sim.Volume) (func(), []*sim.Volume) {
		first := c.snapshot(v, "first")
		c.fill(v, 2, 0, wasteSize)
		middle := c.snapshot(v, "middle")
		v.Trim(0, wasteSize)
		last := c.snapshot(v, "last")
		return func() { c.remove(middle) }, []*sim.Volume{v, first, last}
	},
	"trim what a deleted snapshot had": func(c layered, v *sim.Volume) (func(), []*sim.Volume) {
		c.remove(c.snapshot(v, "s"))
		time.Sleep(time.Minute)
		return func() { v.Trim(0, wasteSize) }, []*sim.Volume{v}
	},
	"roll back": func(c layered, v *sim.Volume) (func(), []*sim.Volume) {
		s := c.snapshot(v, "s")
		c.fill(v, 2, 0, wasteSize)
		return func() { c.rollBack(v, s) }, []*sim.Volume{v, s}
	},
	"delete a deleted parent's last clone": func(c layered, v *sim.Volume) (func(), []*sim.Volume) {
		clone := c.clone(c.snapshot(v, "s"), "clone")
		c.remove(v)
		return func() { c.remove(clone) }, nil
	},
}

// eachWaste tells a story for each waste. freed waits a minute, and then checks
// that every disk has returned the space and that nothing else was harmed.
func eachWaste(t *testing.T, story func(c layered, free, freed func())) {
	for name, waste := range wastes {
		t.Run(name, func(t *testing.T) {
			runLayered(t, 3, func(c layered) {
				v := c.Create("db", wasteSize)
				c.fill(v, 1, 0, wasteSize)
				free, kept := waste(c, v)
				time.Sleep(time.Minute)
				before := c.allocated()
				story(c, free, func() {
					c.Helper()
					time.Sleep(time.Minute)
					if returned := before - c.allocated(); returned < 3*wasteSize-sim.MiB {
						c.Errorf("after a minute %d KiB are back, of %d", returned/sim.KiB, 3*wasteSize/sim.KiB)
					}
					c.check(kept...)
				})
			})
		})
	}
}

func TestSpaceReturnsWithinAMinute(t *testing.T) {
	eachWaste(t, func(_ layered, free, freed func()) {
		free()
		freed()
	})
}

func TestSpaceReturnsOnANodeThatWasAway(t *testing.T) {
	eachWaste(t, func(c layered, free, freed func()) {
		c.PowerOff("n3")
		free()
		time.Sleep(time.Minute)
		c.PowerOn("n3")
		freed()
	})
}

func TestSpaceReturnsAfterAPowerCutHalfWay(t *testing.T) {
	for _, nth := range []int{1, 3} {
		t.Run(fmt.Sprint("at write ", nth), func(t *testing.T) {
			eachWaste(t, func(c layered, free, freed func()) {
				c.Node("n3").PowerOffAt(nth)
				free()
				c.Await("the power cut", func() bool { return !c.Node("n3").Running() })
				c.PowerOn("n3")
				freed()
			})
		})
	}
}

func TestSpaceReturnsUnderAWriterThatNeverRests(t *testing.T) {
	runLayered(t, 3, func(c layered) {
		v := c.Create("db", wasteSize)
		c.fill(v, 1, 0, wasteSize)
		s := c.snapshot(v, "s")
		c.fill(v, 2, 0, wasteSize)
		time.Sleep(time.Minute)
		before := c.allocated()
		for _, n := range c.Nodes() {
			n.Disks[0].SetLatency(20 * time.Millisecond)
		}
		// Every object has a write in flight at all times.
		var stops []func()
		for i := range ids.Index(wasteSize / ids.ObjectSize) {
			stops = append(stops, c.repeatedly(0, func(ctx context.Context, n uint64) error {
				return v.TryWrite(ctx, i.Offset(), sim.Pattern(n, ids.BlockSize))
			}))
		}
		c.remove(s)
		time.Sleep(time.Minute)
		if returned := before - c.allocated(); returned < 3*wasteSize-sim.MiB {
			c.Errorf("after a minute %d KiB are back, of %d", returned/sim.KiB, 3*wasteSize/sim.KiB)
		}
		for _, stop := range stops {
			stop()
		}
		c.check(v)
	})
}
