package schedule

import (
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/sim"
)

// usurp takes a volume from a writer that does not hear the leader, and has it write
// on. Only the disks can stop it.
func (b *blow) usurp() {
	leader := b.Leading()
	if b.node == leader {
		b.node = b.other()
	}
	volumes, _ := b.roster.living(b.Latest())
	v := pick(b.dice, volumes)
	c := b.connect(b.node, v.name, v.ref())
	defer c.link.Break()
	b.release(b.dice, v)
	if b.missed = leader == nil || c.writeWithin(time.Second, v, b.layout.within(b.dice)) != nil; b.missed {
		return
	}
	defer b.cut([]*sim.Node{leader}, []*sim.Node{b.node})()
	ctx, cancel := context.WithTimeout(b.storm, time.Second)
	defer cancel()
	_ = leader.Do(ctx, func(ctx context.Context, p *node.Parts) error { // It may not have stayed the leader.
		_, err := p.Admin.ReleaseVolume(ctx, api.VolumeName{Name: v.name})
		return err
	})
	b.Tracef("%s has tried to release %s", leader.Name, v.name)
	for _, cells := range b.awayFrom(leader, v) {
		if c.writeWithin(100*time.Millisecond, v, cells) == nil {
			b.auditVolume(v)
		}
	}
	b.last()
}

// awayFrom returns the parts of a volume that can be written without a node.
func (b *blow) awayFrom(n *sim.Node, v *subject) []run {
	state := b.Latest()
	return slices.DeleteFunc(b.layout.pieces(), func(cells run) bool {
		off, _ := b.layout.bytes(cells)
		return !exists(state, v.ref()) || slices.ContainsFunc(b.holders(state, v.ref(), off), func(d ids.Disk) bool {
			return state.Nodes[state.Disks[d].Node].Name == n.Name
		})
	})
}
