package schedule

import (
	"cmp"
	"context"
	"time"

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
