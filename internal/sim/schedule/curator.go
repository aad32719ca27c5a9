package schedule

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/spelling"
)

// mostVolumes bounds what a schedule costs.
const mostVolumes = 3

// curator takes, uses and deletes snapshots. Where it can, it proposes commands
// itself: the admin's check for readers does not see those that are cut off.
func (s *schedule) curator(d dice) {
	for s.pause(d.lapse(50*time.Millisecond, 2*time.Second)) {
		s.adopt(d)
		volumes, snapshots := s.roster.living(s.Latest())
		v, f := pick(d, volumes), pick(d, snapshots)
		switch n := d.IntN(12); {
		case n < 3 || f == nil:
			s.snapshot(d, slices.DeleteFunc(volumes, func(other *subject) bool { return other != v && d.oneIn(2) }))
		case n < 5:
			s.deleteSnapshot(d, f)
		case n < 6:
			s.rollBack(d, f)
		case n < 8:
			s.clone(d, f, len(volumes))
		case n < 9:
			s.deleteVolume(d, v, volumes)
		case n < 10:
			s.flatten(d, volumes)
		default:
			_ = s.compare(d, f, snapshots)
		}
	}
}

func (s *schedule) propose(d dice, what string, c catalog.Command) {
	_ = s.command(d, what, func(ctx context.Context, p *node.Parts) error { return p.Consensus.Propose(ctx, c) })
}

// snapshot returns those that it took for certain.
func (s *schedule) snapshot(d dice, volumes []*subject) []*frozen {
	s.roster.mu.Lock()
	name := fmt.Sprint("s", len(s.roster.takings)+1)
	taking := s.history.begin("", run{})
	s.roster.takings[name] = taking
	s.roster.mu.Unlock()

	names := map[ids.Volume]string{}
	for _, v := range volumes {
		names[v.id] = name
	}
	what := fmt.Sprintf("snapshot %v", names)
	if len(names) > 1 {
		what = fmt.Sprintf("snapshot-together %v", names)
	}
	_ = s.command(d, what, func(ctx context.Context, p *node.Parts) error { return p.Gateway.Snapshot(ctx, names) })
	s.adopt(d)
	_, taken := s.roster.living(s.Latest())
	taken = slices.DeleteFunc(taken, func(f *frozen) bool { return f.taking != taking })
	for _, f := range taken {
		s.auditSnapshot(f) // At once, before a straggling write can reach every copy.
	}
	return taken
}

func (s *schedule) deleteSnapshot(d dice, f *frozen) {
	s.propose(d, "delete-snapshot "+f.name, catalog.DeleteSnapshot{Snapshot: f.ref})
}

// know reports whether all of a snapshot has been seen, having tried to read it.
func (s *schedule) know(d dice, f *frozen) bool {
	ctx, cancel := context.WithTimeout(s.Context(), commandTimeout)
	defer cancel()
	return len(f.contents()) == len(s.layout.cells) || s.readWhole(ctx, d, f) == nil
}

func (s *schedule) readWhole(ctx context.Context, d dice, f *frozen) error {
	c := s.connect(s.someNode(d), f.name, f.ref)
	defer c.link.Close()
	for _, window := range s.layout.windows {
		if err := c.readSnapshot(ctx, f, window); err != nil {
			return err
		}
	}
	return nil
}

func (s *schedule) rollBack(d dice, f *frozen) {
	if s.know(d, f) {
		s.release(d, f.volume)
		s.propose(d, "rollback "+f.name, catalog.Rollback{Snapshot: f.ref})
	}
}

func (s *schedule) clone(d dice, f *frozen, volumes int) {
	if volumes >= mostVolumes || !s.know(d, f) {
		return
	}
	s.roster.mu.Lock()
	name := fmt.Sprint("c", len(s.roster.origins)+1)
	s.roster.origins[name] = f
	s.roster.mu.Unlock()
	_, snapshot, _ := strings.Cut(f.name, "@")
	q := api.NewClones{Parent: api.SnapshotName{Volume: f.volume.name, Name: snapshot}, Name: name, Scheme: spelling.Of(pick(d, s.schemes))}
	_ = s.command(d, "clone "+f.name+" as "+name, func(ctx context.Context, p *node.Parts) error {
		_, err := p.Admin.Clone(ctx, q)
		return err
	})
	s.adopt(d)
}

// deleteVolume always leaves one that it has never tried to delete.
func (s *schedule) deleteVolume(d dice, v *subject, volumes []*subject) {
	if slices.ContainsFunc(volumes, func(other *subject) bool { return other != v && !other.unwanted }) {
		v.unwanted = true
		s.release(d, v)
		s.propose(d, "delete-volume "+v.name, catalog.DeleteVolume{Volume: v.id})
	}
}

func (s *schedule) flatten(d dice, volumes []*subject) {
	if v := pick(d, slices.DeleteFunc(volumes, func(v *subject) bool { return v.origin == nil })); v != nil {
		s.spawn(d, func(d dice) {
			_ = s.command(d, "flatten "+v.name, func(ctx context.Context, p *node.Parts) error { return p.Gateway.Flatten(ctx, v.id, nil) })
		})
	}
}
