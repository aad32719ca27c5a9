package schedule

import (
	"fmt"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
)

const longestProbe = 2500 * time.Millisecond

// heal does what an operator does after a storm, and waits for the cluster.
func (s *schedule) heal() {
	s.weather.Wait()
	s.Tracef("the storm is over")
	s.Net.HealAll()
	s.Net.SetLatency(50*time.Microsecond, 250*time.Microsecond)
	s.Await("the operator's last command", func() bool { s.tend(); return !s.operating.Load() })
	s.Await("a quorum", func() bool { s.tend(); return s.Admin().Status(s.Context()).Quorum })
	// What is lost for good stays so for now: no guest may have to wait for the operator.
	s.Await("every client to be answered", func() bool { s.tend(); return s.acting.Load() == 0 })
	s.replaceLosses()
	// A probe that was sent to a dead node may yet eject it, though it is back.
	time.Sleep(longestProbe)
	s.AwaitHealthy()
}

// tend starts the nodes that are down, and switches off those that were removed.
func (s *schedule) tend() {
	if s.failed.Load() {
		s.FailNow()
	}
	for _, n := range s.Nodes() {
		if _, retiring := s.retiring.Load(n); retiring && !s.isMember(n) || s.doom.took(n) {
			s.Kill(n.Name)
		} else {
			s.OK(n.Start())
		}
	}
}

// replaceLosses takes out what is gone for good, and adds a node if zones run short.
func (s *schedule) replaceLosses() {
	var losses []api.Member
	for _, id := range s.doom.disks {
		losses = append(losses, api.Member{Disk: id.String()})
	}
	if s.doom.whole {
		losses = []api.Member{{Node: s.doom.node.Name}}
	}
	for s.soundZones() < s.width() {
		s.AddNode()
	}
	for _, m := range losses {
		s.Await("the removal of "+m.Node+m.Disk, func() bool {
			s.tend()
			// The drain fills replacements, where the removal is refused for want of them.
			_ = s.Admin().SetMode(s.Within(commandTimeout), api.ModeChange{Member: m, Mode: api.Draining, On: true})
			err := s.Admin().Remove(s.Within(commandTimeout), m)
			s.Tracef("the operator has tried to remove %s: error %q", m.Node+m.Disk, fmt.Sprint(err))
			return err == nil || api.Is(err, api.NotFound) || catalog.Refused(err, catalog.NotFound)
		})
	}
}

// soundZones counts the zones with a disk that is neither lost nor being drained.
func (s *schedule) soundZones() int {
	state, zones := s.Latest(), map[string]bool{}
	for _, d := range state.Placeable(true) {
		n := s.Node(state.Nodes[state.Disks[d.ID].Node].Name)
		if !s.doom.took(n) && !slices.Contains(s.doom.disks, d.ID) {
			zones[d.Zone] = true
		}
	}
	return len(zones)
}
