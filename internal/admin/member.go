package admin

import (
	"cmp"
	"context"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// member is a disk or, if disk is 0, a node.
type member struct {
	node  ids.Node
	disk  ids.Disk
	what  string
	mode  catalog.Mode
	disks []ids.Disk
}

func findMember(s *catalog.State, q api.Member) (member, error) {
	if (q.Node == "") == (q.Disk == "") {
		return member{}, api.Errorf(api.Invalid, "name either a node or a disk")
	}
	if q.Node != "" {
		n, err := s.NodeNamed(q.Node)
		return member{node: n.ID, what: "node " + n.Name, mode: n.Mode, disks: s.DisksOf(n.ID)}, err
	}
	d, err := findDisk(s, q.Disk)
	return member{disk: d.ID, what: s.DescribeDisk(d.ID), mode: d.Mode, disks: []ids.Disk{d.ID}}, err
}

// findDisk takes an id or NODE:PATH. A disk that was swapped shares its path
// with its replacement.
func findDisk(s *catalog.State, name string) (catalog.Disk, error) {
	node, path, _ := strings.Cut(name, ":")
	var found catalog.Disk
	var matches []string
	for id, d := range s.Disks {
		if id.String() == name || (s.Nodes[d.Node].Name == node && filepath.Clean(d.Path) == filepath.Clean(path)) {
			found, matches = d, append(matches, id.String())
		}
	}
	switch slices.Sort(matches); len(matches) {
	case 0:
		return found, api.Errorf(api.NotFound, "there is no disk %q\nName one by its id or as NODE:PATH. See: kelpie disk list", name)
	case 1:
		return found, nil
	default:
		return found, api.Errorf(api.Conflict, "several disks have been at %s: %s\nName one by its id. See: kelpie disk list",
			name, units.List(matches))
	}
}

// SetMode starts or ends a drain, or a node's maintenance. When that starts, it waits
// for the lead and the vote to leave the node.
func (a *Admin) SetMode(ctx context.Context, q api.ModeChange) error {
	var m member
	err := a.change(ctx, func(s *catalog.State) (_ catalog.Command, err error) {
		m, err = findMember(s, q.Member)
		if err != nil {
			return nil, err
		}
		mode, err := m.nextMode(q)
		return catalog.SetMode{Node: m.node, Disk: m.disk, Mode: mode}, err
	})
	if err == nil && q.Mode == api.Maintenance && q.On {
		a.node.Steward.AwaitStandDown(ctx, m.node)
	}
	return err
}

// CheckStop says what stopping a node would do to guests on the others.
func (a *Admin) CheckStop(ctx context.Context, q api.Member) (api.StopCheck, error) {
	survey := a.survey(ctx)
	m, err := findMember(survey.State, q)
	if err := cmp.Or(checkRead(survey.State), err); err != nil {
		return api.StopCheck{}, err
	}
	if m.disk != 0 {
		return api.StopCheck{}, api.Errorf(api.Invalid, "only a node can be stopped, and %s is a disk", q.Disk)
	}
	return api.StopCheck{Warnings: append([]string{}, survey.StopWarnings(m.node)...)}, nil
}

// nextMode lets a drain end maintenance, but nothing end a drain in passing.
func (m member) nextMode(q api.ModeChange) (catalog.Mode, error) {
	switch {
	case q.Mode == api.Draining && q.On:
		return catalog.Draining, nil
	case q.Mode == api.Draining && m.mode == catalog.Draining:
		return catalog.Active, nil
	case q.Mode == api.Draining:
		return m.mode, nil
	case q.Mode != api.Maintenance || m.disk != 0:
		return "", api.Errorf(api.Invalid, "%s cannot be put in the mode %q", m.what, q.Mode)
	case m.mode == catalog.Draining:
		return "", api.Errorf(api.Conflict, "%s is draining\nEnd that first with: kelpie node drain %s --cancel", m.what, q.Node)
	case q.On:
		return catalog.Maintenance, nil
	default:
		return catalog.Active, nil
	}
}

// Drain says how far a node or a disk is from holding nothing.
func (a *Admin) Drain(ctx context.Context, q api.Member) (api.Drain, error) {
	survey := a.survey(ctx)
	m, err := findMember(survey.State, q)
	if err := cmp.Or(checkRead(survey.State), err); err != nil {
		return api.Drain{}, err
	}
	drain := survey.Drain(m.disks)
	drain.Draining = m.mode == catalog.Draining
	return drain, nil
}

// Remove takes a node or a disk out of the cluster for good.
func (a *Admin) Remove(ctx context.Context, q api.Member) error {
	return a.withQuorum(ctx, func(ctx context.Context, s *catalog.State) error {
		m, err := findMember(s, q)
		if err != nil {
			return err
		}
		a.node.Log.Info("the operator asks for a removal", "of", m.what)
		if m.disk != 0 {
			return a.node.Steward.RemoveDisk(ctx, m.disk)
		}
		return a.node.Steward.RemoveNode(ctx, m.node)
	})
}
