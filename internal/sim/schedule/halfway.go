package schedule

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/sim"
)

// Copies differ only between a write's first arrival and its last. These faults hold
// that moment open: chance alone would seldom end a gateway within it.

// beforeComplaint is just under how long a gateway waits for a disk without a word to the leader.
const beforeComplaint = 440 * time.Millisecond

// crashHalfWay ends a guest's gateway while its writes reach only some disks.
func (b *blow) crashHalfWay() {
	b.node = cmp.Or(b.writer(), b.node)
	deaf := b.other()
	b.Net.Cut(b.node.Name, deaf.Name)
	b.pause(b.lapse(beforeComplaint/4, beforeComplaint))
	b.crash(deaf, 0)
}

// strandWrite is crashHalfWay for a write of its own, over blocks that only a deleted
// snapshot had. The collectors get time to see it.
func (b *blow) strandWrite() {
	volumes, _ := b.roster.living(b.Latest())
	v, window := pick(b.dice, volumes), pick(b.dice, b.layout.windows)
	c := b.connect(b.node, v.name, v.ref())
	defer c.link.Break()
	b.release(b.dice, v)
	if b.missed = c.writeWithin(time.Second, v, window) != nil; b.missed {
		return
	}
	for _, f := range b.snapshot(b.dice, []*subject{v}) {
		b.deleteSnapshot(b.dice, f)
	}
	deaf := b.other()
	b.Net.Cut(b.node.Name, deaf.Name)
	b.missed = c.writeWithin(beforeComplaint/4, v, window) == nil
	b.crash(deaf, 1500*time.Millisecond)
}

// crash ends a node that cannot send to deaf, and leaves it so for at least a while.
func (b *blow) crash(deaf *sim.Node, while time.Duration) {
	pick(b.dice, []func(string){b.Kill, b.PowerOff})(b.node.Name)
	if b.pause(while); b.oneIn(2) {
		b.Net.Reset(b.node.Name, deaf.Name)
	} else {
		b.last() // What was stalled comes late.
	}
	b.Net.Heal(b.node.Name, deaf.Name)
	if b.oneIn(2) {
		b.last()
	}
	b.revive(b.node)
}

func (c *client) writeWithin(limit time.Duration, v *subject, cells run) error {
	ctx, cancel := context.WithTimeout(c.storm, limit)
	defer cancel()
	return c.change(ctx, v, cells, false)
}

// interruptFlatten restarts a node while it holds a clone in order to flatten it.
func (b *blow) interruptFlatten() {
	b.missed = true
	v := b.someClone()
	if v == nil {
		return
	}
	b.release(b.dice, v)
	ctx, cancel := context.WithTimeout(b.storm, time.Second)
	defer cancel()
	b.weather.Go(func() {
		defer cancel()
		_ = b.node.Do(ctx, func(ctx context.Context, p *node.Parts) error { return p.Gateway.Flatten(ctx, v.id, nil) })
	})
	for b.missed && poll.Sleep(ctx, b.latency/2) {
		now := b.Latest().Volume(v.id)
		b.missed = now == nil || now.Writer == nil || !now.Writer.Client.Errand
	}
	if !b.missed {
		pick(b.dice, []func(string){b.Stop, b.Kill, b.PowerOff})(b.node.Name)
		b.restart()
	}
}

// someClone returns a volume that has an origin, and tries to make one if there is none.
func (b *blow) someClone() *subject {
	find := func() *subject {
		state := b.Latest()
		volumes, _ := b.roster.living(state)
		return pick(b.dice, slices.DeleteFunc(volumes, func(v *subject) bool { return state.Volume(v.id).Origin.Volume == 0 }))
	}
	if v := find(); v != nil {
		return v
	}
	volumes, _ := b.roster.living(b.Latest())
	for _, f := range b.snapshot(b.dice, []*subject{pick(b.dice, volumes)}) {
		b.clone(b.dice, f, len(volumes))
	}
	return find()
}
