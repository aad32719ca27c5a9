package health

import (
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// StopWarnings says why it is unsafe to stop a node now. Each warning is a line with
// the harm, and a line with what to do.
func (s Survey) StopWarnings(node ids.Node) []string {
	return slices.Concat(s.quorumWithout(node), s.blockedWithout(node), s.othersAway(node))
}

func (s Survey) quorumWithout(node ids.Node) []string {
	name, left := s.State.Nodes[node].Name, 0
	for _, voter := range s.Voters {
		if voter != node && s.nodeUp(voter) && !s.Reports[voter].Abstains {
			left++
		}
	}
	switch {
	case left > len(s.Voters)/2:
		return nil
	case slices.Equal(s.Voters, []ids.Node{node}):
		return []string{fmt.Sprintf("stopping %s loses the quorum, because it is the only voter\n"+
			"Guests will wait until it is back. The vote moves once another node is up and not in maintenance.", name)}
	}
	return []string{fmt.Sprintf("stopping %s leaves no quorum: %d of the %d voters would be up and able to vote\n"+
		"First bring back the voters that are down, and mend what kelpie status names.", name, left, len(s.Voters))}
}

// blockedWithout finds the groups that would do less without the node than they do now.
func (s Survey) blockedWithout(node ids.Node) (warnings []string) {
	now := s.working()
	then := maps.Clone(now)
	for _, disk := range s.State.DisksOf(node) {
		then[disk] = false
	}
	for _, harm := range []struct {
		kind stall
		text string
	}{{fullStall, "reads and writes"}, {writeStall, "writes"}} {
		volumes := s.State.VolumesIn(func(id ids.Group, g *catalog.Group) bool {
			scheme := s.State.Policies[id.Policy()].Scheme
			return then.stall(scheme, g) == harm.kind && now.stall(scheme, g) != harm.kind
		})
		if len(volumes) > 0 {
			name := s.State.Nodes[node].Name
			warnings = append(warnings, fmt.Sprintf("stopping %s blocks %s in parts of %s, which have too few other %s in sync and up\n"+
				"Bring back what is down and run: kelpie cluster wait. If they have no others, first run: kelpie node drain %[1]s",
				name, harm.text, catalog.NameVolumes(volumes), s.State.PartsOf(volumes)))
		}
	}
	return warnings
}

func (s Survey) othersAway(node ids.Node) []string {
	var away []string
	for _, n := range s.Nodes() {
		switch {
		case ids.Node(n.ID) == node:
		case n.State == api.Down:
			away = append(away, n.Name+" is down")
		case n.State == api.Maintenance:
			away = append(away, n.Name+" is in maintenance")
		}
	}
	if len(away) == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s would not be the only node away: %s\nStop one node at a time, and wait in between with: kelpie cluster wait",
		s.State.Nodes[node].Name, units.List(away))}
}
