package steward

import (
	"context"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
)

// suspectLimit is how long a suspicion waits for a leader.
const suspectLimit = 5 * time.Second

// A node that is behind on the catalog is at fault after so many checks that found it
// at one epoch, or so many in all. The first must leave time to eject it within 2 s.
const (
	maxStuckChecks   = 3
	maxLaggingChecks = 30
)

// The faults of disks whose node is at fault.
const (
	faultSilent = "its node does not answer"
	faultBehind = "its node does not keep up with the catalog"
)

// Suspect has the leader probe a disk that a gateway is waiting on. It returns
// 0 once this node's catalog has the disk as down. Otherwise it returns a node
// that has just found the disk healthy, and so can reach it.
func (s *Steward) Suspect(ctx context.Context, disk ids.Disk) (witness ids.Node, err error) {
	if state := s.config.Catalog.State(); state.Disks[disk].Fault != "" {
		return 0, nil
	}
	return s.judge.appeals.do(ctx, disk, func(ctx context.Context) (ids.Node, error) {
		ctx, cancel := context.WithTimeout(ctx, suspectLimit)
		defer cancel()
		wait := alarmAfter
		if s.config.Consensus.Leader() == 0 {
			wait = 0
		}
		defer s.setAlarm(ctx, wait)()
		return consensus.Ask[ids.Disk, ids.Node](ctx, s.config.Consensus, opSuspect, disk)
	})
}

// judge settles suspicions: those of one disk together, and those of different
// disks side by side.
type judge struct {
	Config
	appeals *flights[ids.Node] // From this node to the leader.
	trials  *flights[ids.Node] // On the leader.
}

func newJudge(ctx context.Context, c Config) *judge {
	return &judge{Config: c, appeals: newFlights[ids.Node](ctx), trials: newFlights[ids.Node](ctx)}
}

func (j *judge) close() {
	j.appeals.close()
	j.trials.close()
}

func (j *judge) serve(ctx context.Context, o *consensus.Office, gateway ids.Node, disk ids.Disk) (ids.Node, error) {
	// The probe is small, so it would pass a link that drops the gateway's requests.
	if d, ok := j.Catalog.State().Disks[disk]; ok && d.Node == j.Self {
		j.Endpoint.CheckPath(gateway)
	} else if ok {
		j.Endpoint.CheckPath(d.Node)
	}
	return j.trials.do(ctx, disk, func(ctx context.Context) (ids.Node, error) { return try(ctx, leader{j.Config, o}, disk) })
}

// try probes a disk, and ejects what is at fault. A silent node's lease runs
// out during the probe, since it asks for no more.
func try(ctx context.Context, l leader, disk ids.Disk) (witness ids.Node, _ error) {
	state := l.Catalog.State()
	if !state.Up(disk) {
		return 0, nil
	}
	node := state.Disks[disk].Node
	c := check{Disks: state.DisksOf(node), Ping: []ids.Disk{disk}, Epoch: state.Epoch}
	r := l.checkWhileLagging(ctx, node, c)
	if ctx.Err() != nil {
		return 0, ctx.Err()
	}
	if e, needed := verdict(l.Catalog.State(), node, c, r); needed {
		if err := l.eject(ctx, e); err != nil {
			return 0, err
		}
	}
	if !l.Catalog.State().Up(disk) {
		return 0, nil
	}
	return l.Self, nil
}

// checkWhileLagging repeats a check for as long as the node is behind on the catalog
// and catching up. Its disks are sound, and to eject them would give it more to apply.
func (l leader) checkWhileLagging(ctx context.Context, node ids.Node, c check) *report {
	var reached ids.Epoch
	for checks, stuck := 1, 0; ; checks++ {
		c.Limit = l.strain.limit(time.Now())
		r := l.check(ctx, node, c, c.Limit+marginFor(c.Limit))
		if r == nil || r.Epoch >= c.Epoch {
			return r
		}
		if r.Epoch > reached {
			reached, stuck = r.Epoch, 0
		}
		stuck++
		if stuck == maxStuckChecks || checks == maxLaggingChecks {
			return r
		}
	}
}

// verdict returns what to eject after a probe, to which r, if not nil, is the answer.
func verdict(s *catalog.State, node ids.Node, c check, r *report) (_ catalog.Eject, needed bool) {
	switch {
	case r == nil:
		return ejectNode(s, node, faultSilent)
	case r.Epoch < c.Epoch:
		return ejectNode(s, node, faultBehind)
	}
	return ejectDisks(s, r.Faults)
}

// ejectNode returns the command that marks a node and all of its disks as down.
func ejectNode(s *catalog.State, node ids.Node, why string) (_ catalog.Eject, needed bool) {
	faults := map[ids.Disk]string{}
	for _, disk := range s.DisksOf(node) {
		faults[disk] = why
	}
	e, _ := ejectDisks(s, faults)
	if n, ok := s.Nodes[node]; ok && !n.Down {
		e.Nodes = []ids.Node{node}
	}
	return e, len(e.Nodes)+len(e.Faults) > 0
}

// ejectDisks returns the command that marks these disks as down. One that is
// down already is named only to replace what was said of its node.
func ejectDisks(s *catalog.State, faults map[ids.Disk]string) (_ catalog.Eject, needed bool) {
	ofNode := func(fault string) bool { return fault == faultSilent || fault == faultBehind }
	e := catalog.Eject{Faults: map[ids.Disk]string{}}
	for disk, why := range faults {
		if s.Up(disk) || ofNode(s.Disks[disk].Fault) && !ofNode(why) {
			e.Faults[disk] = why
		}
	}
	return e, len(e.Faults) > 0
}
