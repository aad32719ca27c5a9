package schedule

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/nbd"
)

// guest is a client that writes, with several calls in flight.
type guest struct {
	*client
	volume *subject
	// stop lets the calls in flight finish, and says goodbye. vanish does neither.
	stop, vanish context.CancelFunc
	left         context.Context

	mu      sync.Mutex
	writing []run
}

// tenant runs one guest after another on a volume, and hands over in every way.
func (s *schedule) tenant(d dice, v *subject) {
	for s.storm.Err() == nil && exists(s.Latest(), v.ref()) {
		g := s.startGuest(d, v)
		s.pause(d.lapse(500*time.Millisecond, 6*time.Second))
		switch linger := d.lapse(time.Millisecond, 3*time.Second); d.IntN(6) {
		case 0:
			s.tally.operation("hand-over by migration")
			s.spawn(d, func(dice) { s.pause(linger); g.stop() })
			continue
		case 1:
			s.tally.operation("hand-over by force")
			s.release(d, v)
			s.spawn(d, func(dice) { s.pause(linger); g.stop() })
		case 2:
			s.tally.operation("hand-over after a crash")
			g.vanish()
		default:
			s.tally.operation("hand-over in good order")
			g.stop()
			poll.Sleep(g.left, time.Second)
		}
		if now := s.Latest().Volume(v.id); now != nil && now.Writer != nil && !d.oneIn(4) {
			s.release(d, v)
		}
		s.pause(d.lapse(time.Millisecond, 2*time.Second))
	}
}

func (s *schedule) release(d dice, v *subject) {
	_ = s.command(d, "release "+v.name, func(ctx context.Context, p *node.Parts) error {
		_, err := p.Admin.ReleaseVolume(ctx, api.VolumeName{Name: v.name})
		return err
	})
}

func (s *schedule) startGuest(d dice, v *subject) *guest {
	g := &guest{client: s.connect(s.someNode(d), v.name, v.ref()), volume: v}
	s.Tracef("%s is a guest of %s", g.who, v.name)
	calls, vanish := context.WithCancel(s.Context())
	working, stop := context.WithCancel(s.storm)
	left, leave := context.WithCancel(s.storm)
	g.stop, g.vanish, g.left = stop, func() { vanish(); stop() }, left
	s.spawn(d, func(d dice) {
		defer leave()
		defer vanish()
		var lanes sync.WaitGroup
		for range d.between(1, 3) {
			d := d.split()
			lanes.Go(func() { g.work(working, calls, d) })
		}
		if lanes.Wait(); calls.Err() != nil {
			s.Tracef("%s vanishes", g.who)
			g.link.Break()
		} else {
			s.Tracef("%s leaves", g.who)
			g.link.Close()
		}
	})
	return g
}

// work makes one call after another, in bursts.
func (g *guest) work(working, calls context.Context, d dice) {
	for refusals := 0; working.Err() == nil && refusals < 3; {
		ctx, cancel := impatient(calls, d)
		err := g.act(ctx, d)
		if cancel(); errors.Is(err, nbd.ErrPermission) {
			refusals++
		}
		if err != nil || d.oneIn(4) {
			poll.Sleep(working, d.lapse(10*time.Millisecond, g.pace))
		}
	}
}

// impatient returns a context that sometimes ends early.
func impatient(ctx context.Context, d dice) (context.Context, context.CancelFunc) {
	if d.oneIn(10) {
		return context.WithTimeout(ctx, d.lapse(20*time.Microsecond, time.Second))
	}
	return context.WithCancel(ctx)
}

func (g *guest) act(ctx context.Context, d dice) error {
	cells, trim := g.layout.within(d), d.oneIn(6)
	if trim && d.oneIn(3) {
		cells = g.layout.across(d)
	}
	if d.oneIn(4) || !g.reserve(cells) {
		return g.readVolume(ctx, g.volume, g.layout.within(d))
	}
	defer g.unreserve(cells)
	return g.change(ctx, g.volume, cells, trim)
}

// reserve keeps a guest's writes in flight apart: no disk says how those would mix.
func (g *guest) reserve(cells run) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if slices.ContainsFunc(g.writing, cells.overlaps) {
		return false
	}
	g.writing = append(g.writing, cells)
	return true
}

func (g *guest) unreserve(cells run) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.writing = slices.DeleteFunc(g.writing, cells.overlaps)
}

// onlooker sends readers to any volume or snapshot, through any gateway.
func (s *schedule) onlooker(d dice) {
	for s.pause(d.lapse(20*time.Millisecond, time.Second)) {
		volumes, snapshots := s.roster.living(s.Latest())
		var c *client
		var look func(context.Context, run) error
		if v, f := pick(d, volumes), pick(d, snapshots); f != nil && d.oneIn(3) {
			c = s.connect(s.someNode(d), f.name, f.ref)
			look = func(ctx context.Context, cells run) error { return c.readSnapshot(ctx, f, cells) }
		} else {
			c = s.connect(s.someNode(d), v.name, v.ref())
			look = func(ctx context.Context, cells run) error { return c.readVolume(ctx, v, cells) }
		}
		s.spawn(d, func(d dice) {
			defer c.link.Close()
			for more := true; more; {
				ctx, cancel := impatient(s.Context(), d)
				more = look(ctx, pick(d, s.layout.windows)) == nil && !d.oneIn(6) && s.pause(d.lapse(time.Millisecond, time.Second))
				cancel()
			}
		})
	}
}
