package schedule

import (
	"errors"
	"slices"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/replica"
)

// recordedWithin is how soon a leader notes in the catalog how far each disk has come.
const recordedWithin = 6 * time.Second

// backup is a snapshot of a host's two file systems.
type backup struct {
	system, disk fakedisk.Image
	held         []holding
	position     catalog.JournalPosition
}

func (s *disaster) backUp() bool {
	s.inspect()
	for _, h := range s.hostsThat((*host).serving) {
		if st := s.Store(h.disk); st != nil {
			h.backup = &backup{h.System.Image(), h.Disks[0].Image(), h.held, catalog.JournalPosition(st.Position())}
		}
	}
	return true
}

// whileOff restores something while some hosts, or all, are switched off. They start again
// at most gap apart.
func (s *disaster) whileOff(hosts []*host, gap time.Duration, restore func(*host)) {
	off := slices.Clone(hosts)
	if !s.oneIn(3) {
		off = s.running()
		s.PowerOffAll()
	}
	for _, h := range hosts {
		s.PowerOff(h.Name)
		restore(h)
	}
	for _, st := range s.stripes {
		st.doubted = true
	}
	s.writeOff()
	s.stopGuest()
	s.Shuffle(len(off), func(i, j int) { off[i], off[j] = off[j], off[i] })
	for _, h := range off {
		s.PowerOn(h.Name)
		s.pass(s.lapse(time.Millisecond, gap))
	}
}

func (s *disaster) restorable() []*host {
	return s.hostsThat(func(h *host) bool { return h.backup != nil && !h.diskGone })
}

// restoreDisk takes a disk back in time. It does so only if something is left that knows
// better: the catalog, or the other disks. Nothing could notice it otherwise.
func (s *disaster) restoreDisk() bool {
	h := pick(s.dice, s.restorable())
	if h == nil {
		return false
	}
	if !s.recorded(h) && s.quorate() && s.oneIn(2) {
		s.pass(recordedWithin)
	}
	recorded := s.recorded(h)
	if !recorded && !s.witnessed(h) {
		return false
	}
	gap := time.Second
	if !recorded {
		gap = 10 * time.Millisecond // A witness that is late is ejected, and then has no say.
	}
	s.whileOff([]*host{h}, gap, func(h *host) {
		s.Tracef("the disk of %s goes back in time", h.Name)
		h.Disks[0].Restore(h.backup.disk)
		h.held, h.wentBack = h.backup.held, true
	})
	if !recorded {
		s.PowerOn(h.Name)
		s.awaitVetting(h)
	}
	return true
}

func (s *disaster) restoreDirectories() bool {
	hosts := s.restorable()
	if len(hosts) == 0 {
		return false
	}
	s.Shuffle(len(hosts), func(i, j int) { hosts[i], hosts[j] = hosts[j], hosts[i] })
	hosts = hosts[:pick(s.dice, []int{1, len(hosts)/2 + 1, len(hosts)})]
	s.whileOff(hosts, time.Second, func(h *host) {
		s.Tracef("the state directory of %s goes back in time", h.Name)
		h.System.Restore(h.backup.system)
	})
	s.rewound, s.everRewound = true, true
	// A directory and a disk from one backup agree with each other, and make a sound old node.
	s.amnesia = s.amnesia || slices.ContainsFunc(s.hosts, func(h *host) bool { return h.wentBack })
	return true
}

// recorded reports whether the catalog knows that a disk has come further than its backup.
func (s *disaster) recorded(h *host) bool {
	return !s.rewound && s.state.Progress[h.disk].Position > h.backup.position
}

// witnessed reports whether a disk could compare itself with all others in its groups, and
// those are enough to read from.
func (s *disaster) witnessed(h *host) bool {
	return s.quorate() && !slices.ContainsFunc(s.stripes, func(st *stripe) bool {
		g, running := s.group(st.object), len(s.inSync(st.object))
		return slices.Contains(g.Members(), h.disk) && (running < len(g.InSync) || running <= s.scheme.Needed())
	})
}

// awaitVetting lets a disk that has just started compare itself with the others.
func (s *disaster) awaitVetting(h *host) {
	vetted := func() bool {
		select {
		case <-h.replica().Ready():
			return len(h.replica().Lagging()) == 0
		default:
			return false
		}
	}
	for began := time.Now(); time.Since(began) < servedWithin && (h.replica() == nil || !vetted()); {
		s.pass(inspectEvery)
	}
}

// takeOutLaterDisks settles what `cluster recover` leaves to the operator: some disks have
// seen a later catalog, while others have gone on under the older one.
func (s *disaster) takeOutLaterDisks() {
	for _, h := range s.running() {
		if h.replica() != nil && errors.Is(h.replica().Refusal(), replica.ErrOldCatalog) {
			s.Tracef("the disk of %s is taken out", h.Name)
			h.Disks[0].Fail(true)
			h.diskGone = true
			s.Kill(h.Name)
			s.PowerOn(h.Name)
		}
	}
	s.amnesia = true
	s.writeOff()
}

// replica returns a host's disk as its node has it open, or nil.
func (h *host) replica() *replica.Disk {
	if p := h.Parts(); p != nil && len(p.Replicas.Disks()) > 0 {
		return p.Replicas.Disks()[0]
	}
	return nil
}

// withheld reports whether a disk refuses to serve, and a restore has given it cause.
func (s *disaster) withheld(h *host) bool {
	if h.wentBack && s.state.Progress[h.disk].Regressed {
		return true
	}
	return s.everRewound && h.replica() != nil && errors.Is(h.replica().Refusal(), replica.ErrOldCatalog)
}
