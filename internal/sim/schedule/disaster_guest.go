package schedule

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/buffer"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/sim"
	"github.com/kelpie/kelpie/nbd"
)

// servedWithin is how soon a request must end if enough good copies are running. It
// covers an election, a volume that is kept for its last writer, and a new copy.
const servedWithin = 25 * time.Second

func (s *disaster) stopGuest() {
	if s.guest != nil {
		s.guest.Close()
	}
	s.guest = nil
}

// moveGuest starts the guest anew on a running host, if there is one.
func (s *disaster) moveGuest() {
	s.stopGuest()
	s.at = pick(s.dice, s.running())
	if s.at != nil {
		s.guest = s.Open(s.at.Name, "a", nil)
	}
}

// quorate reports whether a majority of the voters is running, by every running node's count.
func (s *disaster) quorate() bool {
	running := s.running()
	for _, h := range running {
		voters := h.Parts().Consensus.Voters()
		up := s.hostsThat(func(h *host) bool { return h.Running() && slices.Contains(voters, h.id) })
		if len(up) <= len(voters)/2 {
			return false
		}
	}
	return len(running) > 0 && !s.rewound
}

// readable reports whether a read must be served: in-sync disks that run have the stripe.
func (s *disaster) readable(st *stripe) bool {
	return s.reachable(st.object) && s.decidable(st.object) && s.newestOn(s.inSync(st.object), st) == st.acknowledged
}

// decidable reports whether the running disks can tell that an object's last write stands.
// They cannot while an in-sync disk or a stand-in is missing, and that write is not known to be settled.
func (s *disaster) decidable(object ids.Index) bool {
	hosts := s.inSync(object)
	if len(hosts) == len(s.group(object).InSync) && !s.group(object).Short {
		return true
	}
	v := s.state.Volume(s.volume.ID)
	away := s.group(object).Worth(func(d ids.Disk) bool { return !hasDisk(hosts, d) })
	earlierSettled := v.Settled == v.Generation || s.guest != nil && s.ownsVolume() && v.Settled+1 == v.Generation
	if away >= s.scheme.Needed() && !earlierSettled && !s.canMakeMinimum(object) {
		return false // What is away may hold a whole write of the last writer, and cannot be ejected.
	}
	for _, h := range hosts {
		st := s.Store(h.disk)
		for _, key := range st.Unsettled(s.volume.ID) {
			if key.Index == object && st.Stat(key).Version.Generation > v.Settled {
				return false
			}
		}
	}
	return !s.undecided[object]
}

// writable reports whether a write must be served: in-sync disks that run have the
// object, but for any rotten blocks, and running disks can make up the minimum.
func (s *disaster) writable(st *stripe) bool {
	return s.reachable(st.object) && s.canMakeMinimum(st.object)
}

// canMakeMinimum reports whether running disks could make up the policy's minimum. A group
// gets no new home while the whole cluster has fewer zones than the policy needs.
func (s *disaster) canMakeMinimum(object ids.Index) bool {
	if s.state.Zones() < s.scheme.Width() && len(s.inSync(object)) < s.scheme.Minimum() {
		return false
	}
	return s.servingZones() >= s.scheme.Minimum()
}

// servingZones counts the zones with a running disk that is not being drained.
func (s *disaster) servingZones() int {
	zones := map[string]bool{}
	for _, d := range s.state.Placeable(true) {
		if len(s.hostsThat(func(h *host) bool { return h.disk == d.ID && h.serving() && !s.withheld(h) })) > 0 {
			zones[d.Zone] = true
		}
	}
	return len(zones)
}

func (s *disaster) reachable(object ids.Index) bool {
	if s.group(object).Salvaging && !s.allDisksServe() {
		return false // The disk that is away may have the newest copy.
	}
	hosts := s.inSync(object)
	running := func(d ids.Disk) bool { return hasDisk(hosts, d) }
	return s.quorate() && s.group(object).Worth(running) >= s.scheme.Needed()
}

func (s *disaster) allDisksServe() bool {
	return !slices.ContainsFunc(s.hosts, func(h *host) bool {
		_, member := s.state.Disks[h.disk]
		return member && (h.gone || !h.serving() || s.withheld(h))
	})
}

func hasDisk(hosts []*host, disk ids.Disk) bool {
	return slices.ContainsFunc(hosts, func(h *host) bool { return h.disk == disk })
}

// request makes one call of the guest's. It must end if due says so, before and after.
// Otherwise the guest gives up soon.
func (s *disaster) request(what string, st *stripe, due func(*stripe) bool, call func(context.Context, nbd.Device) error) (ended bool, err error) {
	s.inspect()
	wasDue, limit := due(st), servedWithin
	if !wasDue {
		limit = s.lapse(100*time.Millisecond, 7*time.Second)
	}
	var began atomic.Pointer[time.Time] // Once the guest is connected.
	guest, reported := s.guest, false
	ownsVolume := s.ownsVolume()
	ended, err = s.within(limit, func(ctx context.Context) error {
		return guest.Do(ctx, func(ctx context.Context, device nbd.Device) error {
			began.Store(new(time.Now()))
			defer began.Store(nil)
			return call(ctx, device)
		})
	}, func() {
		since := began.Load()
		if reported || since == nil || time.Since(*since) < reportedWithin || what == "write" && !ownsVolume {
			return
		}
		reported = true
		s.tally.operation("status during a long wait")
		if s.at.Admin().Status(s.Context()).Health == api.OK && began.Load() != nil {
			s.Fatalf("health is ok, though a %s has waited %v", what, time.Since(*since))
		}
	})
	s.Tracef("the guest on %s has tried to %s %v: error %q", s.at.Name, what, st, fmt.Sprint(err))
	s.tally.outcome(what+" in a disaster", err)
	if s.look(); !ended && wasDue && due(st) {
		s.Fatalf("a %s of %v still waits after %v, though enough good copies run\n%s\nproblems: %q",
			what, st, limit, s.describe(st), s.at.Admin().Status(s.Context()).Problems)
	}
	return ended, err
}

func (s *disaster) ownsVolume() bool {
	writer := s.state.Volume(s.volume.ID).Writer
	return writer != nil && writer.Client.ID == s.guest.Client.ID
}

// connected gives the guest a running host, and reports whether there is one.
func (s *disaster) connected() bool {
	if s.guest == nil || !s.at.Running() {
		s.moveGuest()
	}
	return s.guest != nil
}

func (s *disaster) write(st *stripe) {
	if !s.connected() {
		return
	}
	v := st.begin(s.scheme, freshData(s.dice, s.scheme))
	s.undecided[st.object] = true
	ended, err := s.request("write", st, s.writable, func(ctx context.Context, device nbd.Device) error {
		data := buffer.Get(len(st.writes[v].data))
		defer data.Release()
		copy(data.Bytes, st.writes[v].data)
		return device.Write(ctx, data.Bytes, st.offset())
	})
	if err != nil {
		if ended && !s.disconnected(err) {
			s.Fatalf("a write of %v failed: %v\n%s", st, err, s.describe(st))
		}
		return
	}
	st.settle(v)
	st.doubted, st.rotted, st.unprovable, st.forfeit = false, false, false, false
	s.undecided[st.object] = false
	st.surviving = s.newestOn(s.survivors(), st)
	if st.surviving != v {
		s.Fatalf("version %d of %v was acknowledged, and the disks do not have it\n%s", v, st, s.describe(st))
	}
}

// disconnected reports whether err only says that the guest's host cannot serve it.
func (s *disaster) disconnected(err error) bool {
	if errors.Is(err, sim.ErrDown) || errors.Is(err, nbd.ErrDisconnect) {
		return !s.at.Running()
	}
	return false
}

func (s *disaster) read(st *stripe) {
	if !s.connected() {
		return
	}
	data := buffer.Get(len(st.writes[0].data))
	defer data.Release()
	ended, err := s.request("read", st, s.readable, func(ctx context.Context, device nbd.Device) error {
		return device.Read(ctx, data.Bytes, st.offset())
	})
	switch {
	case err == nil:
		if err := st.checkRead(data.Bytes, s.amnesia); err != nil {
			s.Fatalf("%v\n%s", err, s.describe(st))
		}
		st.surviving = min(st.surviving, st.acknowledged)
	case !ended || s.disconnected(err):
	case !errors.Is(err, replica.ErrDamaged) || !s.mayBeLost(st):
		s.Fatalf("a read of %v failed: %v\n%s", st, err, s.describe(st))
	}
}

// mayBeLost reports whether a read of a stripe may give an I/O error.
func (s *disaster) mayBeLost(st *stripe) bool {
	switch {
	case st.forfeit:
		return true
	case st.acknowledged == 0 && st.rotted && len(s.heldOn(s.inSync(st.object), st)) < s.scheme.Needed():
		return true // An unanswered write has landed, and then rotted.
	case st.acknowledged == 0:
		return s.group(st.object).Unvouched >= s.volume.ID // Nobody knows that it was never written.
	case st.rotted:
		return s.newestOn(s.inSync(st.object), st) < st.acknowledged
	case s.scheme.Coded():
		return st.surviving < st.acknowledged
	}
	return st.surviving == unreadable
}

// createVolume checks that a new volume is empty, and leaves data in it for a later
// one to show.
func (s *disaster) createVolume() bool {
	if !s.quorate() || !s.connected() {
		return false
	}
	s.volumes++
	name := fmt.Sprint("v", s.volumes)
	_, err := s.within(commandTimeout, func(ctx context.Context) error {
		c, err := s.at.Parts().Catalog.State().NewVolume(name, ids.ObjectSize, s.scheme, time.Now())
		if err != nil {
			return err
		}
		return s.at.Parts().Consensus.Propose(ctx, c)
	}, nil)
	if err != nil {
		return false
	}
	v, data := s.Open(s.at.Name, name, new(sim.Model)), freshData(s.dice, s.scheme)
	defer v.Close()
	_, err = s.within(commandTimeout, func(ctx context.Context) error {
		if _, err := v.TryRead(ctx, 0, ids.BlockSize); err != nil {
			return err
		}
		return v.TryWrite(ctx, 0, data)
	}, nil)
	return err == nil
}
