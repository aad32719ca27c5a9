package sim_test

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/logqueue"
	"github.com/kelpie/kelpie/internal/sim"
)

// These stories hold guests to the bounds that test/measure times on real processes.

// cast is the part that each node plays. The gateway is a follower, and comes to no harm.
type cast struct {
	scene
	victim, gateway, other *sim.Node
}

// boundedFault is a fault that stays in place while guests must go on.
type boundedFault struct {
	begin func(cast)
	// victimServes is set if the bound also holds for a guest on the victim's host.
	victimServes bool
}

func TestNoFaultOfOneHostStallsAGuestOver2s(t *testing.T) {
	faults := map[string]boundedFault{
		"killed":       {begin: func(c cast) { c.Kill(c.victim.Name) }},
		"powered off":  {begin: func(c cast) { c.PowerOff(c.victim.Name) }},
		"suspended":    {begin: func(c cast) { c.Suspend(c.victim.Name) }},
		"cut off":      {begin: func(c cast) { c.Net.Isolate(c.victim.Name) }},
		"one cut link": {begin: cast.cutOneLink, victimServes: true},
		"hung disk":    {begin: func(c cast) { c.victim.Disks[0].Hang() }, victimServes: true},
		"dead disk":    {begin: func(c cast) { c.victim.Disks[0].Fail(true) }, victimServes: true},
	}
	for state, fault := range stateDirFaults {
		faults["--dir "+state] = boundedFault{begin: func(c cast) { fault(c.victim.System, true) }, victimServes: true}
	}
	holdToBound(t, faults, longestStall, map[catalog.Scheme]int{{Copies: 3}: 3, code42: 6})
}

func TestF26NoLossOfTwoHostsStallsAGuestOver5s(t *testing.T) {
	loseTwo := func(apart time.Duration) boundedFault {
		return boundedFault{begin: func(c cast) {
			c.PowerOff(c.other.Name)
			time.Sleep(apart)
			c.PowerOff(c.victim.Name)
		}}
	}
	faults := map[string]boundedFault{"at once": loseTwo(0), "a second apart": loseTwo(time.Second)}
	holdToBound(t, faults, longestDoubleStall, map[catalog.Scheme]int{{Copies: 3}: 5})
}

func TestF28NoBadPortStallsAGuestOver5s(t *testing.T) {
	faults := map[string]boundedFault{
		"no jumbo frames":   {begin: func(c cast) { c.limitPort(standardMSS) }, victimServes: true},
		"only tiny packets": {begin: func(c cast) { c.limitPort(tinyMSS) }},
	}
	holdToBound(t, faults, longestLinkStall, map[catalog.Scheme]int{{Copies: 3}: 3, code42: 6})
}

// holdToBound plays each fault on a leader and on a follower, in clusters of these sizes.
func holdToBound(t *testing.T, faults map[string]boundedFault, bound time.Duration, sizes map[catalog.Scheme]int) {
	for name, fault := range faults {
		for _, role := range []string{"leader", "follower"} {
			for scheme, nodes := range sizes {
				t.Run(fmt.Sprintf("%s/%s/%v", name, role, scheme), func(t *testing.T) {
					play(t, nodes, func(c scene) { c.castAs(role).sufferBusy(fault, scheme, bound) })
				})
				t.Run(fmt.Sprintf("%s/%s/%v idle", name, role, scheme), func(t *testing.T) {
					play(t, nodes, func(c scene) { c.castAs(role).sufferIdle(fault, scheme, bound) })
				})
			}
		}
	}
}

func (c scene) castAs(role string) cast {
	victim := c.Leader()
	if role == "follower" {
		victim = c.follower()
	}
	gateway := c.Nodes()[len(c.Nodes())-1] // Of six nodes, this one has no vote.
	other := c.Leader()
	if role == "leader" || len(c.Nodes()) > 3 {
		other = c.follower(victim.Name, gateway.Name)
	}
	return cast{c, victim, gateway, other}
}

// boundedObjects is how many objects each guest writes to.
const boundedObjects = 8

func (c cast) create(name string, scheme catalog.Scheme, via *sim.Node) *sim.Volume {
	return c.CreateWith(name, ids.Index(boundedObjects).Offset(), scheme).Via(via.Name)
}

// sufferBusy begins a fault while guests write.
func (c cast) sufferBusy(fault boundedFault, scheme catalog.Scheme, bound time.Duration) {
	running, local := c.create("running", scheme, c.gateway), c.create("local", scheme, c.victim)
	late := c.create("late", scheme, c.gateway)
	defer c.guest(running, boundedObjects)(bound)
	if fault.victimServes {
		defer c.guest(local, boundedObjects)(bound)
	}
	time.Sleep(time.Second)
	if !fault.victimServes {
		c.readBack(local, boundedObjects, 512) // A node that serves reads holds a lease, which must run out.
		time.Sleep(50 * time.Millisecond)
	}
	c.startGuestUnder(fault, late, bound)
}

// sufferIdle begins a fault that nothing notices before a guest starts.
func (c cast) sufferIdle(fault boundedFault, scheme catalog.Scheme, bound time.Duration) {
	late := c.create("late", scheme, c.gateway)
	c.AwaitHealthy()
	c.startGuestUnder(fault, late, bound)
}

// startGuestUnder starts a guest that has yet to become the writer, and so needs the catalog.
func (c cast) startGuestUnder(fault boundedFault, v *sim.Volume, bound time.Duration) {
	defer c.victim.System.Release()
	defer c.victim.Disks[0].Release()
	fault.begin(c)
	finish := c.guest(v, boundedObjects)
	time.Sleep(bound + 3*time.Second)
	finish(bound)
}

func (c cast) cutOneLink() {
	c.Net.Cut(c.victim.Name, c.gateway.Name)
	c.Net.Cut(c.gateway.Name, c.victim.Name)
}

func (c cast) limitPort(limit int) {
	for _, n := range c.Nodes() {
		if n != c.victim {
			c.Net.DropLarge(n.Name, c.victim.Name, limit)
			c.Net.DropLarge(c.victim.Name, n.Name, limit)
		}
	}
}

// blockedLog takes no line until the channel is closed.
type blockedLog struct {
	slog.Handler
	until <-chan struct{}
}

func (l blockedLog) Handle(context.Context, slog.Record) error {
	<-l.until
	return nil
}

func TestF30BlockedLogsStallNoGuestOver2s(t *testing.T) {
	for _, role := range []string{"leader", "follower"} {
		t.Run(role, func(t *testing.T) {
			play(t, 3, func(c scene) {
				unblock := make(chan struct{})
				defer close(unblock)
				for _, n := range c.Nodes() {
					queue := logqueue.New(blockedLog{n.Config.Log.Handler(), unblock})
					defer queue.Close(0)
					c.Stop(n.Name)
					n.Config.Log = queue.Logger()
					c.PowerOn(n.Name)
					c.AwaitHealthy()
				}
				// Losing a node gives the others something to log.
				loss := boundedFault{begin: func(c cast) { c.PowerOff(c.victim.Name) }}
				c.castAs(role).sufferBusy(loss, catalog.Scheme{Copies: 3}, longestStall)
			})
		})
	}
}
