package schedule

import (
	"context"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/poll"
)

// mostNodes bounds what a schedule costs.
const mostNodes = 7

// operator changes the cluster's members in the storm. The cluster is free to
// refuse, and must where data would be at risk.
func (s *schedule) operator(d dice) {
	s.operating.Store(true)
	defer s.operating.Store(false)
	for s.pause(d.lapse(time.Second, 25*time.Second)) {
		pick(d, []func(dice){s.addNode, s.addDisk, s.retireNode, s.retireNode, s.retireDisk, s.scrub})(d)
	}
}

func (s *schedule) addNode(d dice) {
	if len(s.Nodes()) >= mostNodes {
		return
	}
	var token api.Token
	err := s.command(d, "invite a node", func(ctx context.Context, p *node.Parts) (err error) {
		token, err = p.Admin.Token(ctx, api.TokenRequest{TTLSeconds: time.Hour.Seconds()})
		return err
	})
	if err != nil {
		return
	}
	s.tally.fault("node added")
	n := s.NewNode()
	// A node that was let in must go on joining, whatever befalls it.
	for !s.doom.took(n) && n.Parts() == nil && poll.Sleep(s.Context(), 100*time.Millisecond) {
		if daemon := n.Daemon(); daemon != nil {
			ctx, cancel := context.WithTimeout(s.Context(), commandTimeout)
			s.Tracef("%s has tried to join: error %v", n.Name, daemon.Join(ctx, token.Token))
			cancel()
		}
	}
}

func (s *schedule) addDisk(d dice) {
	n := s.someNode(d)
	s.Tracef("%s gets another disk", n.Name)
	s.tally.fault("disk added")
	n.AddMarkedDisk() // Another of its disks may have failed.
	s.Stop(n.Name)
	s.revive(n)
}

// spare reports whether the cluster can be healthy, and keep a quorum through the
// loss of the doomed node, with one node fewer.
func (s *schedule) spare() bool {
	return s.Latest().Zones() > max(3, s.width())
}

func (s *schedule) retireNode(d dice) {
	if !s.spare() {
		s.addNode(d)
	}
	if n := s.someNode(d); s.spare() {
		s.retiring.Store(n, nil)
		s.retire(d, "node", api.Member{Node: n.Name})
	}
}

func (s *schedule) retireDisk(d dice) {
	n := s.someNode(d)
	if id := n.DiskID(1); id != 0 {
		s.retire(d, "disk", api.Member{Disk: id.String()})
	}
}

// retire mostly drains before it removes, but does not always wait long enough.
func (s *schedule) retire(d dice, what string, m api.Member) {
	if !d.oneIn(4) {
		err := s.command(d, "drain "+m.Node+m.Disk, func(ctx context.Context, p *node.Parts) error {
			return p.Admin.SetMode(ctx, api.ModeChange{Member: m, Mode: api.Draining, On: true})
		})
		if err == nil {
			s.tally.fault(what + " drained")
		}
		s.pause(d.lapse(100*time.Millisecond, 5*time.Second))
	}
	if s.command(d, "remove "+m.Node+m.Disk, func(ctx context.Context, p *node.Parts) error { return p.Admin.Remove(ctx, m) }) == nil {
		s.tally.fault(what + " removed")
	}
}

func (s *schedule) scrub(d dice) {
	_ = s.command(d, "scrub", func(ctx context.Context, p *node.Parts) error {
		result, err := p.Admin.Scrub(ctx)
		if result.Lost > 0 {
			s.fail("scrub calls blocks lost: %+v", result)
		}
		return err
	})
}
