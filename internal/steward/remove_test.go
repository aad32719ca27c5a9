package steward

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
)

func (r *rig) expectRefusal(err error, words string) {
	r.Helper()
	if !catalog.Refused(err, catalog.Conflict) || !strings.Contains(err.Error(), words) {
		r.Fatalf("got %v, not a refusal with %q", err, words)
	}
}

func (r *rig) expectRemoved(node ids.Node) {
	r.Helper()
	select {
	case err := <-r.Node(node).Fatal:
		if !errors.Is(err, consensus.ErrRemoved) {
			r.Errorf("node %d stopped with: %v", node, err)
		}
	case <-r.Soon().Done():
		r.Fatalf("node %d goes on", node)
	}
	r.Stop(node)
}

func TestRemovalKeepsTheQuorum(t *testing.T) {
	for name, c := range map[string]struct {
		nodes              int
		dead, asked, going ids.Node
	}{
		"a follower":                     {nodes: 4, asked: 4, going: 2},
		"the leader":                     {nodes: 4, asked: 2, going: 1},
		"the leader, on itself":          {nodes: 3, asked: 1, going: 1},
		"a follower, on itself":          {nodes: 3, asked: 3, going: 3},
		"the only voter":                 {nodes: 2, asked: 2, going: 1},
		"a voter, while another is dead": {nodes: 3, dead: 3, asked: 1, going: 2},
		"the leader, while one is dead":  {nodes: 3, dead: 3, asked: 2, going: 1},
		"a dead voter":                   {nodes: 3, dead: 3, asked: 2, going: 3},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, c.nodes, func(r *rig) {
				if c.dead != 0 {
					r.PowerOff(c.dead)
				}
				r.Must(r.stewards[c.asked].RemoveNode(r.Soon(), c.going))
				if c.going != c.dead {
					r.expectRemoved(c.going)
				}
				r.propose(catalog.Set{})
				leader, _ := r.Leader()
				r.Await(time.Second, "it to leave", func() bool { return !slices.Contains(leader.Member.Members(), c.going) })
				if nodes := r.state().Nodes; len(nodes) != c.nodes-1 {
					r.Errorf("%d nodes are left", len(nodes))
				}
			})
		})
	}
}

func TestRemovalIsRefused(t *testing.T) {
	run(t, 2, func(r *rig) {
		r.create(1)
		r.expectRefusal(r.stewards[2].RemoveNode(r.Soon(), 2), `volume "db"`)
		r.expectRefusal(r.stewards[2].RemoveDisk(r.Soon(), 1), `volume "db"`)
		if err := r.stewards[2].RemoveNode(r.Soon(), 9); !catalog.Refused(err, catalog.NotFound) {
			r.Errorf("removing a stranger gave %v", err)
		}
		r.propose(catalog.DeleteVolume{Volume: 1})
		r.Must(r.stewards[2].RemoveDisk(r.Soon(), 1))
		if disks := r.Node(2).Catalog.State().Disks; len(disks) != 1 {
			r.Errorf("the disks are %v", disks)
		}
		r.Kill(2)
		r.expectRefusal(r.stewards[1].RemoveNode(r.Soon(), 1), "no quorum")
	})
}
