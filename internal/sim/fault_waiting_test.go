package sim_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// Stories of two faults at once, in which enough is left to serve guests.

// longestDoubleStall is how long the loss of a second copy may hold a guest up.
const longestDoubleStall = 5 * time.Second

func TestF24ReplacementJoinsDespiteABadBlock(t *testing.T) {
	for scheme, nodes := range map[catalog.Scheme]int{{Copies: 3}: 5, code42: 8} {
		t.Run(scheme.String(), func(t *testing.T) {
			play(t, nodes, func(c scene) {
				v := c.CreateWith("a", 8*sim.MiB, scheme)
				data := sim.Pattern(1, 256*sim.KiB)
				v.Write(0, data)
				v.Close()
				c.checkpointed()
				holders := c.holders(v, 0) // In the order of their shards.
				survivor, first, second := holders[0], holders[len(holders)-1], holders[len(holders)-2]
				c.rot(data, survivor.Disks[0])
				v = v.Via(survivor.Name)
				c.PowerOff(first.Name)
				time.Sleep(30 * time.Second)
				c.PowerOff(second.Name)
				c.OK(v.TryWrite(c.Within(time.Minute), 2*sim.MiB, sim.Pattern(2, 64*sim.KiB)))
				v.Read(64*sim.KiB, 192*sim.KiB)

				// The block was only out of reach, and is mended when a disk with it returns.
				time.Sleep(2 * time.Minute)
				c.PowerOn(first.Name)
				c.PowerOn(second.Name)
				c.AwaitHealthy()
				c.scrub()
				c.healed(v)
			})
		})
	}
}

func TestF24RebootedNodeRejoinsDespiteABadBlock(t *testing.T) {
	play(t, 3, func(c scene) {
		v := c.Create("a", 8*sim.MiB)
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		v.Close()
		h := c.holders(v, 0)
		v = v.Via(h[0].Name)
		c.PowerOff(h[2].Name)
		data := sim.Pattern(2, 64*sim.KiB)
		v.Write(0, data)
		c.checkpointed()
		c.rot(data, h[0].Disks[0])
		c.PowerOff(h[1].Name) // For good.
		time.Sleep(5 * time.Second)
		c.PowerOn(h[2].Name)
		time.Sleep(time.Minute)
		if n := len(c.holders(v, 0)); n != 2 || c.holders(v, 0)[1] != h[2] {
			c.Fatalf("%s has not come back in sync", h[2].Name)
		}
		c.OK(v.TryWrite(c.Within(longestDoubleStall), 2*sim.MiB, sim.Pattern(3, ids.BlockSize)))
		v.Read(ids.BlockSize, 60*sim.KiB)
		time.Sleep(5 * time.Minute) // Until then, the disk that is off may yet bring the block.
		c.says(api.Degraded, `volume "a" has lost blocks`)
	})
}

func TestF25CodedVolumeIsReadAfterItsWriterAndAnotherNodeDie(t *testing.T) {
	play(t, 6, func(c scene) {
		const objects = 12
		v := c.CreateWith("a", ids.Index(2*objects).Offset(), code42).Via("n5")
		c.fill(v, 1, objects, 64*sim.KiB)
		time.Sleep(3 * time.Second)
		c.PowerOff("n5")
		c.PowerOff("n6")
		time.Sleep(20 * time.Second)
		reader := v.Via("n1")
		for i := range ids.Index(2 * objects) {
			_, err := reader.TryRead(c.Within(longestStall), i.Offset(), 64*sim.KiB)
			c.OK(err)
		}
		// A copy of the volume first asks where its data is.
		c.OK(reader.Do(c.Within(time.Minute), func(ctx context.Context, d nbd.Device) error {
			extents, err := d.Extents(ctx, nbd.BaseAllocation, 0, ids.Index(2*objects).Offset())
			if err == nil && len(extents) == 0 {
				err = errors.New("there are no extents")
			}
			return err
		}))
	})
}

func TestF26WritesGoOnAfterASecondCopyIsLost(t *testing.T) {
	for scheme, nodes := range map[catalog.Scheme]int{{Copies: 3}: 5, code42: 8} {
		for _, apart := range []time.Duration{0, 20 * time.Second} {
			t.Run(fmt.Sprint(scheme, ", ", apart, " apart"), func(t *testing.T) {
				play(t, nodes, func(c scene) {
					const objects = 40
					v := c.CreateWith("a", ids.Index(objects).Offset(), scheme)
					c.fill(v, 1, objects, 64*sim.KiB)
					finish := c.guest(v, objects)
					c.PowerOff("n4")
					time.Sleep(apart)
					c.PowerOff("n5")
					time.Sleep(time.Minute)
					finish(longestDoubleStall)
					c.PowerOn("n4")
					c.PowerOn("n5")
					v.Close()
					c.healed(v)
				})
			})
		}
	}
}

// A stand-in is a second copy, not a way to do without one.
func TestF26WritesWaitIfTheStandInIsLostToo(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.Create("a", 4*sim.MiB)
		v.Write(0, sim.Pattern(1, ids.BlockSize))
		v.Close()
		h := c.holders(v, 0)
		v = v.Via(h[0].Name)
		group := c.State().Volume(c.Ref("a").Volume).Group(0)
		for _, n := range c.Nodes() {
			if n != h[0] && n != h[1] && n != h[2] {
				n.Disks[0].SetLatency(100 * time.Millisecond)
			}
		}
		h[1].Disks[0].Fail(true)
		h[2].Disks[0].Fail(true)
		done := make(chan error, 1)
		go func() { done <- v.TryWrite(c.Patiently(), 0, sim.Pattern(2, ids.BlockSize)) }()
		for began := time.Now(); !c.State().Group(group).Short; time.Sleep(5 * time.Millisecond) {
			if time.Since(began) > longestDoubleStall {
				c.Fatal("no stand-in has joined")
			}
		}
		for _, n := range c.Nodes() {
			if n != h[0] {
				n.Disks[0].Fail(true)
			}
		}
		select {
		case err := <-done:
			c.Fatalf("a write that only one disk has returned %v", err)
		case <-time.After(time.Minute):
		}
		c.says(api.Unavailable, `parts of volume "a" cannot take writes`)
		c.Kill(h[1].Name)
		h[1].Disks[0].Fail(false)
		c.PowerOn(h[1].Name)
		c.OK(<-done)
	})
}

// The block rots on the only copy in sync, while the other host reboots.
func TestF24ReadWaitsForADiskThatMayHaveTheBlock(t *testing.T) {
	play(t, 5, func(c scene) {
		v := c.CreateCopies("a", 4*sim.MiB, 2)
		c.fill(v, 1, 1, 64*sim.KiB)
		block := v.Read(0, ids.BlockSize)
		v.Close()
		c.checkpointed()
		rotting, away := c.holders(v, 0)[0], c.holders(v, 0)[1]
		v = v.Via(rotting.Name)
		c.Stop(away.Name)
		c.rot(block, rotting.Disks[0])
		time.Sleep(10 * time.Second)
		read := c.readWaits(v, 0)
		c.PowerOn(away.Name)
		c.OK(read())
		c.healed(v)
	})
}
