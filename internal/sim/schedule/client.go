package schedule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// client makes calls on a volume or a snapshot, and records them.
type client struct {
	*schedule
	link    *sim.Volume
	gateway *sim.Node
	ref     catalog.Ref
	who     string
}

func (s *schedule) connect(gateway *sim.Node, name string, ref catalog.Ref) *client {
	link := s.Open(gateway.Name, name, nil)
	return &client{s, link, gateway, ref, fmt.Sprintf("%s on %s", link.Client.Name, gateway.Name)}
}

// call runs f, and returns the volume as the gateway knew it before and after. It
// returns no before if f did not run.
func (c *client) call(ctx context.Context, writes bool, f func(context.Context, nbd.Device) error) (before, after *catalog.Volume, err error) {
	began := time.Now()
	err = c.link.Do(ctx, func(ctx context.Context, device nbd.Device) error {
		parts := c.gateway.Parts()
		if parts == nil {
			return sim.ErrDown
		}
		before = parts.Catalog.State().Volume(c.ref.Volume)
		defer func() { after = cmp.Or(parts.Catalog.State().Volume(c.ref.Volume), onceDeleted(before)) }()
		// A wait for another writer is not one for the cluster.
		if !writes || before != nil && before.Writer != nil && before.Writer.Client.ID == c.link.Client.ID {
			defer c.expectReport(ctx, parts)()
		}
		return f(ctx, device)
	})
	if err != nil && !c.excused(ctx, began, err) {
		c.fail("%s got an error from %s: %v", c.who, c.link.Name, err)
	}
	return before, after, err
}

// onceDeleted stands for a volume that was deleted during a call. Nothing says any more which
// generation it had reached.
func onceDeleted(before *catalog.Volume) *catalog.Volume {
	if before == nil {
		return nil
	}
	last := *before
	last.Generation = math.MaxInt32
	return &last
}

// reportedWithin is how soon status must tell of a request that waits: 5 s, and a margin.
const reportedWithin = 6 * time.Second

// expectReport fails the schedule if health is ok while a call has long been waiting.
// The caller calls what it returns when the call ends.
func (c *client) expectReport(ctx context.Context, parts *node.Parts) (ended func()) {
	var over atomic.Bool
	timer := time.AfterFunc(reportedWithin, func() {
		c.tally.operation("status during a long wait")
		if parts.Admin.Status(ctx).Health == api.OK && ctx.Err() == nil && !over.Load() {
			c.fail("health is ok, though %s has waited %v for %s", c.who, reportedWithin, c.link.Name)
		}
	})
	return func() {
		over.Store(true)
		timer.Stop()
	}
}

// excused reports whether a client may get an error, though every fault passes.
func (c *client) excused(ctx context.Context, began time.Time, err error) bool {
	switch {
	case errors.Is(err, replica.ErrNoSpace):
		return c.shortage.since(began)
	case errors.Is(err, replica.ErrDeleted):
		return !exists(c.Latest(), c.ref)
	case errors.Is(err, nbd.ErrDisconnect):
		return ctx.Err() != nil || !exists(c.Latest(), c.ref) || !c.isMember(c.gateway)
	}
	// A gateway that is cut off may not have heard of a new volume.
	return errors.Is(err, sim.ErrDown) || errors.Is(err, nbd.ErrPermission) || errors.Is(err, nbd.ErrNotFound)
}

func fenceOf(v *catalog.Volume) ids.Generation { return max(v.Generation, v.Settled+1) }

// change writes a new stamp to some cells, or trims them.
func (c *client) change(ctx context.Context, v *subject, cells run, trim bool) error {
	var value stamp
	name := "trim"
	if !trim {
		value, name = stamp(c.history.stamps.Add(1)), "write"
	}
	e := c.history.begin(c.who, cells)
	before, after, err := c.call(ctx, true, func(ctx context.Context, device nbd.Device) error {
		off, length := c.layout.bytes(cells)
		if trim {
			return device.Trim(ctx, off, length)
		}
		data := c.layout.encode(cells, value)
		defer data.Release()
		return device.Write(ctx, data.Bytes, off)
	})
	c.tally.outcome(name, err)
	if before == nil {
		return err
	}
	if slices.Contains(before.Displaced, c.link.Client.ID) {
		// The write stays out of the history, so nobody may ever see it.
		if c.tally.operation("write after displacement"); err == nil {
			c.fail("%s wrote to %s after it was displaced", c.who, v.name)
		}
		return err
	}
	e.kind, e.stamps = unanswered, slices.Repeat([]stamp{value}, cells.end-cells.first)
	e.fence, e.generation = fenceOf(before), after.Generation
	if eraOf(&before.View) != eraOf(&after.View) {
		c.finish(e, v, &before.View)
	} else if err == nil {
		e.kind = acknowledged
	}
	c.finish(e, v, &after.View)
	return err
}

func (c *client) fetch(ctx context.Context, cells run) (stamps []stamp, before, after *catalog.Volume, err error) {
	off, length := c.layout.bytes(cells)
	data := buffer.Get(int(length))
	defer data.Release()
	before, after, err = c.call(ctx, false, func(ctx context.Context, device nbd.Device) error { return device.Read(ctx, data.Bytes, off) })
	if err == nil {
		stamps = c.layout.decode(cells, data.Bytes, off)
	}
	return stamps, before, after, err
}

func (c *client) readVolume(ctx context.Context, v *subject, cells run) error {
	e := c.history.begin(c.who, cells)
	stamps, before, after, err := c.fetch(ctx, cells)
	c.tally.outcome("read", err)
	if err == nil && eraOf(&before.View) == eraOf(&after.View) {
		e.kind, e.stamps, e.fence = read, stamps, fenceOf(before)
		c.finish(e, v, &before.View)
	}
	return err
}

func (c *client) readSnapshot(ctx context.Context, f *frozen, cells run) error {
	stamps, _, _, err := c.fetch(ctx, cells)
	c.tally.outcome("snapshot read", err)
	if err == nil {
		if err := f.observe(cells, stamps); err != nil {
			c.fail("%s: %v", c.who, err)
		}
	}
	return err
}
