package health

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/units"
)

// BadLink is a link from the node that reports it, which drops large packets.
type BadLink struct {
	To ids.Node
	// Blocked is set if small segments do not pass either, so that it counts as cut.
	Blocked bool `json:",omitempty"`
}

// badLinks names the links that drop large packets. Those that meet at one node are
// one problem, since that node's port is then the likely cause.
func (s Survey) badLinks() (problems []string) {
	for _, blocked := range []bool{true, false} {
		peers := s.badPeers(blocked)
		for len(peers) > 0 {
			hub := slices.MaxFunc(slices.Sorted(maps.Keys(peers)), func(a, b ids.Node) int { return cmp.Compare(len(peers[a]), len(peers[b])) })
			var others []string
			for other := range peers[hub] {
				others = append(others, s.State.Nodes[other].Name)
				delete(peers[other], hub)
				if len(peers[other]) == 0 {
					delete(peers, other)
				}
			}
			delete(peers, hub)
			slices.Sort(others)
			problems = append(problems, describeLinks(s.State.Nodes[hub].Name, others, blocked))
		}
	}
	return problems
}

// badPeers returns, for each node, the other ends of its bad links of one kind.
func (s Survey) badPeers(blocked bool) map[ids.Node]map[ids.Node]bool {
	peers := map[ids.Node]map[ids.Node]bool{}
	add := func(a, b ids.Node) {
		if peers[a] == nil {
			peers[a] = map[ids.Node]bool{}
		}
		peers[a][b] = true
	}
	for from, r := range s.Reports {
		for _, link := range r.BadLinks {
			_, member := s.State.Nodes[link.To]
			if member && link.Blocked == blocked {
				add(from, link.To)
				add(link.To, from)
			}
		}
	}
	return peers
}

func describeLinks(hub string, others []string, blocked bool) string {
	effect := "so small ones are sent, which is slower"
	if blocked {
		effect = "even of 1,280 bytes, so nothing is sent"
	}
	if len(others) == 1 {
		return fmt.Sprintf("the link between %s and %s drops large packets, %s\n"+
			"Give both hosts and every switch port between them the same MTU. Kelpie notices by itself.", hub, others[0], effect)
	}
	return fmt.Sprintf("the links between %s and %s drop large packets, %s\n"+
		"Check the MTU of %[1]s's interface and of its switch port. Kelpie notices by itself.", hub, units.List(others), effect)
}
