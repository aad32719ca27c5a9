package steward

import (
	"fmt"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
)

// handovers counts the changes of leader for a while.
func (r *rig) handovers(d time.Duration) (n int) {
	r.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); {
		_, office := r.Leader()
		if !poll.Sleep(office.Context(), time.Until(end)) {
			n++
		}
	}
	return n
}

func TestLeaderThatAloneHasLostANodeMakesWay(t *testing.T) {
	for _, nodes := range []int{3, 4} { // The last votes, or does not.
		gateway := ids.Node(nodes)
		for _, link := range [][2]ids.Node{{1, gateway}, {gateway, 1}} {
			t.Run(fmt.Sprint("from n", link[0], " to n", link[1]), func(t *testing.T) {
				run(t, nodes, func(r *rig) {
					r.create(3)
					time.Sleep(time.Second)
					r.Net.Cut(host(link[0]), host(link[1]))
					r.suspect(2, gateway)
					// Until it learns of this, the other disks refuse its writes.
					ejected := r.state().Epoch
					took := r.Await(2*time.Second, "the gateway to hear of it", func() bool {
						return r.Node(gateway).Catalog.State().Epoch >= ejected
					})
					r.Logf("its guests waited %v", took)
					r.Must(r.Node(gateway).Member.Propose(r.Soon(), catalog.Set{}))
					r.awaitUp(gateway, true, 2*round)
					if n := r.handovers(2 * handOverGap); n != 0 || !r.state().Up(1) || !r.state().Up(ids.Disk(gateway)) {
						r.Errorf("%d more handovers, and the disks are %+v", n, r.state().Disks)
					}
				})
			})
		}
	}
}

func TestGatewayThatWaitsOnTheLeadersOwnDiskGetsAWitness(t *testing.T) {
	for _, gateway := range []ids.Node{3, 4} {
		run(t, 4, func(r *rig) {
			r.Net.Cut(host(gateway), host(1))
			began := time.Now()
			witness, err := r.stewards[gateway].Suspect(r.Soon(), 1)
			if took := time.Since(began); err != nil || witness == 0 || witness == 1 || took > time.Second || len(downNodes(r.state())) > 0 {
				r.Errorf("after %v n%d got witness %d and %v; down: %v", took, gateway, witness, err, downNodes(r.state()))
			}
		})
	}
}

func TestLeaderStaysIfNoVoterWouldDoBetter(t *testing.T) {
	for name, lose := range map[string]func(*rig){
		"the node is dead": func(r *rig) { r.PowerOff(4) },
		"each voter misses one": func(r *rig) {
			r.Net.Cut(host(1), host(4))
			r.Net.Cut(host(2), host(3))
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, 4, func(r *rig) {
				lose(r)
				if n := r.handovers(handOverGap); n != 0 || !r.state().Nodes[4].Down {
					r.Errorf("%d handovers, and n4 is %+v", n, r.state().Nodes[4])
				}
			})
		})
	}
}

func TestFaultThatFollowsTheLeaderCausesFewHandovers(t *testing.T) {
	run(t, 4, func(r *rig) {
		handovers := 0
		for end := time.Now().Add(handOverGap); time.Now().Before(end); {
			leader, office := r.Leader()
			r.Net.HealAll()
			r.Net.Cut(host(leader.ID), host(4))
			if !poll.Sleep(office.Context(), time.Until(end)) {
				handovers++
			}
		}
		if handovers == 0 || handovers > 3 {
			r.Errorf("three voters handed over %d times in %v", handovers, handOverGap)
		}
	})
}
