package schedule

import (
	"fmt"
	"slices"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
)

func (s *disaster) describe(st *stripe) string {
	g := s.group(st.object)
	text := fmt.Sprintf("version %d was acknowledged; the group is %v", st.acknowledged, s.volume.Group(st.object))
	for _, h := range s.hosts {
		text += fmt.Sprintf("\n%s in zone %s: running %t, gone %t, home %t, in sync %t, holds", h.Name, s.state.Nodes[h.id].Zone,
			h.Running(), h.gone || h.diskGone, slices.Contains(g.Home, h.disk), slices.Contains(g.InSync, h.disk))
		for _, held := range h.held {
			if held.stripe == st {
				text += fmt.Sprintf(" version %d (shard %d at %v)", held.version, held.shard, held.stored)
			}
		}
	}
	return text
}

// traceGroups notes the objects whose groups have changed.
func (s *disaster) traceGroups(before *catalog.State) {
	for object := range s.volume.Objects() {
		g := s.group(object)
		if g == before.Group(s.volume.Group(object)) {
			continue
		}
		var left []ids.Disk
		for _, departure := range g.Left {
			left = append(left, departure.Disk)
		}
		s.Tracef("object %d: home %s, in sync %s, joining %s, left %s",
			object, s.names(g.Home), s.names(g.InSync), s.names(g.Joining), s.names(left))
	}
}

func (s *disaster) names(disks []ids.Disk) (names []string) {
	for _, disk := range disks {
		for _, h := range s.hosts {
			if h.disk == disk {
				names = append(names, h.Name)
			}
		}
	}
	return names
}

// traceLosses notes the blocks of which a disk no longer holds any version.
func (s *disaster) traceLosses(h *host, before []holding) {
	for _, was := range before {
		if !slices.ContainsFunc(h.held, func(is holding) bool { return is.stripe == was.stripe && is.shard == was.shard }) {
			s.Tracef("%s no longer holds version %d of %v, shard %d", h.Name, was.version, was.stripe, was.shard)
		}
	}
}
