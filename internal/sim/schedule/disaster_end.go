package schedule

import (
	"context"
	"slices"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/node"
)

// rebuild does what docs/operations.md tells an operator to do after a disaster. Then
// all that survived must be readable, and the cluster must take writes and become whole.
func (s *disaster) rebuild() {
	s.Tracef("the disaster is over")
	for _, h := range s.survivors() {
		s.PowerOn(h.Name)
	}
	s.await("a quorum", func() bool {
		if !s.quorate() && !s.hasQuorum() {
			s.recoverCluster()
		}
		return s.hasQuorum()
	})
	s.rewound = false
	_, err := s.Admin().Set(s.Patiently(), api.SettingsChange{RebuildAfterSeconds: new(1.0), RecoveryRate: new(int64(0))})
	s.OK(err)
	if s.stranded() {
		s.recoverCluster()
	}
	for _, st := range s.stripes {
		if s.readable(st) {
			s.read(st)
		}
	}
	s.addZones()
	s.await("every group to be whole", func() bool {
		// A disk that has gone back in time may be found out only now.
		if s.stranded() {
			s.recoverCluster()
		}
		return s.atRest() && !slices.ContainsFunc(s.stripes, func(st *stripe) bool {
			return !s.whole(st.object) || s.lostMember(st.object)
		})
	})
	s.scrub()
	s.moveGuest()
	for _, st := range s.stripes {
		s.read(st)
		if s.oneIn(2) || st.surviving < st.acknowledged || st.unprovable || st.forfeit {
			s.write(st)
			s.read(st)
		}
	}
	s.await("a new volume to take a write", s.createVolume)
	s.pass(time.Millisecond)
	s.checkEveryCopy()
}

// atRest reports whether the leader has seen every disk return, and moves no more groups.
func (s *disaster) atRest() bool {
	leader := s.Leading()
	if leader == nil || leader.Parts().Steward.PlacementPending(s.state) {
		return false
	}
	return len(s.hostsThat(func(h *host) bool { return h.serving() && !s.withheld(h) && !s.state.Up(h.disk) })) == 0
}

func (s *disaster) stranded() bool {
	return slices.ContainsFunc(s.stripes, func(st *stripe) bool { return !s.reachable(st.object) })
}

func (s *disaster) hasQuorum() bool {
	return slices.ContainsFunc(s.running(), func(h *host) bool {
		_, err := s.within(commandTimeout, func(ctx context.Context) error {
			return h.Do(ctx, func(ctx context.Context, p *node.Parts) error { return p.Consensus.Sync(ctx) })
		}, nil)
		return err == nil
	})
}

// addZones adds nodes until there are enough for whole groups.
func (s *disaster) addZones() {
	for s.look(); s.servingZones() < s.scheme.Width(); s.look() {
		s.addHost(s.AddNode())
	}
}

// checkEveryCopy fails unless each in-sync disk has every stripe that can be read.
func (s *disaster) checkEveryCopy() {
	for _, st := range s.stripes {
		if st.acknowledged == 0 || st.surviving < st.acknowledged {
			continue
		}
		for _, h := range s.inSync(st.object) {
			has := func(held holding) bool {
				return held.stripe == st && st.writes[held.version].counts == st.acknowledged
			}
			if !slices.ContainsFunc(h.held, has) {
				s.Fatalf("%s is in sync without version %d of %v\n%s", h.Name, st.acknowledged, st, s.describe(st))
			}
		}
	}
}
