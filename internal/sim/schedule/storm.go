package schedule

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/sim"
)

// commandTimeout is how long the operator waits for an answer in the storm.
const commandTimeout = 3 * time.Second

// schedule is what the actors of one storm share.
type schedule struct {
	*sim.Cluster
	plan
	tally   *Tally
	history history
	roster  roster

	storm      context.Context // Ends when faults and work stop.
	calm       context.CancelFunc
	actors     sync.WaitGroup // Guests and the operator.
	acting     atomic.Int64
	weather    sync.WaitGroup // Faults that have yet to pass.
	doom       doom
	retiring   sync.Map // The nodes that the operator has set out to remove.
	shortage   shortage
	failed     atomic.Bool
	operating  atomic.Bool
	suspending atomic.Bool // One host sleeps at a time.
}

// plan is what is decided before the cluster starts.
type plan struct {
	nodes   int
	racks   int // With 0, each node is a zone.
	disks   []int
	schemes []catalog.Scheme // Of each of the first volumes.
	layout  *layout

	length       time.Duration // Of the storm.
	pace         time.Duration // The longest that a guest thinks.
	lull         time.Duration // The longest between faults.
	latency      time.Duration // The most of a sound link.
	rebuildAfter time.Duration
}

func newPlan(d dice, coded bool) plan {
	p := plan{
		nodes: pick(d, []int{3, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 6}), layout: newLayout(d),
		length:       d.lapse(5*time.Second, 12*time.Second),
		pace:         d.lapse(300*time.Millisecond, time.Second),
		lull:         d.lapse(2*time.Second, 6*time.Second),
		latency:      d.lapse(200*time.Microsecond, 10*time.Millisecond),
		rebuildAfter: pick(d, []time.Duration{2 * time.Second, 5 * time.Minute, 5 * time.Minute}),
	}
	var code catalog.Scheme
	if coded {
		code = pick(d, codes)
		code.Cauchy, p.nodes = d.oneIn(2), code.Width()+d.IntN(2)
	}
	for range p.nodes {
		p.disks = append(p.disks, pick(d, []int{1, 1, 2}))
	}
	copies := func() catalog.Scheme {
		return catalog.Scheme{Copies: min(pick(d, []int{2, 2, 3, 3, 3, 3, 4, 5}), p.nodes)}
	}
	p.schemes = slices.Repeat([]catalog.Scheme{cmp.Or(code, copies())}, d.between(1, 2))
	if d.oneIn(6) || coded && d.oneIn(4) {
		p.schemes = append(p.schemes, copies())
	}
	if p.nodes > max(3, p.width()) && d.oneIn(3) {
		p.racks = d.between(max(3, p.width()), p.nodes-1)
	}
	return p
}

var codes = []catalog.Scheme{{K: 2, M: 1}, {K: 2, M: 2}, {K: 2, M: 2}, {K: 3, M: 2}, {K: 4, M: 2}}

// width returns how many zones the volumes need.
func (p plan) width() (zones int) {
	for _, scheme := range p.schemes {
		zones = max(zones, scheme.Width())
	}
	return zones
}

// fragile reports whether some in-sync set may shrink until it can spare no disk.
func (p plan) fragile() bool {
	return slices.ContainsFunc(p.schemes, func(s catalog.Scheme) bool { return s.Minimum() == s.Needed() })
}

func runStorm(t *testing.T, seed uint64, coded bool, tally *Tally) {
	d := newDice(seed)
	p := newPlan(d, coded)
	if coded {
		tally.add("schedules with a code: " + p.schemes[0].String())
	}
	sim.Run(t, p.nodes, func(c *sim.Cluster) {
		s := &schedule{Cluster: c, plan: p, tally: tally}
		s.history.origin, s.history.eras = c.Began(), map[era]*chronicle{}
		s.roster.origins, s.roster.takings = map[string]*frozen{}, map[string]*event{}
		s.storm, s.calm = context.WithCancel(c.Context())
		c.Cleanup(s.abandon)
		s.prepare()
		s.rage(d)
		s.heal()
		s.judge(d)
	}, append(commonOptions(seed), sim.Disks(p.disks...), sim.Racks(p.racks), sim.Groups(16))...)
}

func (s *schedule) prepare() {
	s.Tracef("%d nodes in %d racks with %v disks, volumes of %v, a storm of %v, latency %v, rebuild after %v",
		s.nodes, s.racks, s.disks, s.schemes, s.length, s.latency, s.rebuildAfter)
	_, err := s.Admin().Set(s.Patiently(), api.SettingsChange{RebuildAfterSeconds: new(s.rebuildAfter.Seconds())})
	s.OK(err)
	for i, scheme := range s.schemes {
		s.CreateWith(fmt.Sprint("v", i+1), s.layout.size, scheme)
	}
	s.Net.SetLatency(s.latency/10, s.latency)
}

func (s *schedule) rage(d dice) {
	s.adopt(d)
	for _, actor := range []func(dice){s.onlooker, s.auditor, s.curator, s.operator} {
		s.spawn(d, actor)
	}
	defer time.AfterFunc(s.length, s.calm).Stop()
	for s.pause(d.lapse(s.lull/30, s.lull)) {
		d := d.split()
		s.weather.Go(func() { s.strike(d) })
	}
}

// abandon ends the goroutines of a schedule that has failed half way.
func (s *schedule) abandon() {
	s.weather.Wait()
	s.PowerOffAll()
	s.actors.Wait()
}

func (s *schedule) spawn(d dice, actor func(dice)) {
	d = d.split()
	s.acting.Add(1)
	s.actors.Go(func() {
		defer s.acting.Add(-1)
		actor(d)
	})
}

// fail reports the first failure, and ends the storm. Any goroutine may call it.
func (s *schedule) fail(format string, args ...any) {
	if !s.failed.Swap(true) {
		s.Tracef("FAILURE: "+format, args...)
		s.Errorf(format, args...)
	}
	s.calm()
}

// pause reports whether the storm still goes on after some time.
func (s *schedule) pause(d time.Duration) bool { return poll.Sleep(s.storm, d) }

func (s *schedule) isMember(n *sim.Node) bool {
	_, err := s.Latest().NodeNamed(n.Name)
	return err == nil
}

func (s *schedule) members() []*sim.Node {
	return slices.DeleteFunc(slices.Clone(s.Nodes()), func(n *sim.Node) bool { return !s.isMember(n) })
}

// someNode returns a member, and one that is running if there is any.
func (s *schedule) someNode(d dice) *sim.Node {
	members := s.members()
	first := d.IntN(len(members))
	for _, n := range slices.Concat(members[first:], members[:first]) {
		if n.Running() {
			return n
		}
	}
	return members[first]
}

// command runs an operator's command on any node. Its first word names its kind.
func (s *schedule) command(d dice, what string, run func(context.Context, *node.Parts) error) error {
	ctx, cancel := context.WithTimeout(s.Context(), commandTimeout)
	defer cancel()
	n := s.someNode(d)
	s.Tracef("%s is asked to %s", n.Name, what)
	err := n.Do(ctx, run)
	s.Tracef("%s has tried to %s: error %q", n.Name, what, fmt.Sprint(err))
	s.tally.outcome(strings.Fields(what)[0], err)
	if errors.Is(err, replica.ErrDamaged) {
		s.fail("%s could not %s: %v", n.Name, what, err)
	}
	return err
}
