package schedule

import (
	"maps"
	"slices"
)

// judge checks a cluster that has healed, and all that was seen of it.
func (s *schedule) judge(d dice) {
	s.adopt(d)
	s.checkCopies()
	volumes, snapshots := s.roster.living(s.Latest())
	for _, v := range volumes {
		s.useOnceMore(d, v)
	}
	for _, f := range snapshots {
		s.OK(s.readWhole(s.Patiently(), d, f))
		s.OK(s.compare(d, f, snapshots))
	}
	s.awaitCollection()
	s.auditAll()
	s.actors.Wait()
	s.recordSnapshots()
	for _, era := range slices.Sorted(maps.Keys(s.history.eras)) {
		s.OK(s.history.eras[era].check(s.layout))
	}
}

// checkCopies has every copy enter the history. Only rot excuses a scrub, which
// would otherwise hide a difference by mending it.
func (s *schedule) checkCopies() {
	// Every client has left, so the cluster must take each volume back by itself.
	s.Await("the volumes to be released and settled", func() bool {
		return len(slices.Collect(s.Latest().Unsettled())) == 0
	})
	s.auditAll()
	result, err := s.Admin().Scrub(s.Patiently())
	s.OK(err)
	if result.Lost > 0 || len(result.Errors) > 0 || result.Repaired > 0 && s.doom.node == nil {
		s.Fatalf("the last scrub found %+v", result)
	}
	s.Await("every copy to be readable", func() bool { return s.auditAll() == 0 })
}

func (s *schedule) auditAll() (missed int) {
	volumes, snapshots := s.roster.living(s.Latest())
	for _, v := range volumes {
		missed += s.auditVolume(v)
	}
	for _, f := range snapshots {
		missed += s.auditSnapshot(f)
	}
	return missed
}

// useOnceMore shows that a new client can write and read all of a volume.
func (s *schedule) useOnceMore(d dice, v *subject) {
	c := s.connect(s.someNode(d), v.name, v.ref())
	defer c.link.Close()
	s.OK(c.change(s.Patiently(), v, s.layout.within(d), false))
	for _, window := range s.layout.windows {
		s.OK(c.readVolume(s.Patiently(), v, window))
	}
}
