package steward

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus/testcluster"
	"github.com/kelpie/kelpie/internal/ids"
)

// gatewayWait is how long a gateway waits on a silent disk before it suspects it.
const gatewayWait = 600 * time.Millisecond

func TestLostNodeIsEjectedWithinTwoSeconds(t *testing.T) {
	losses := map[string]func(r *rig, victim ids.Node){
		"killed":      func(r *rig, victim ids.Node) { r.Net.Crash(host(victim), false) },
		"powered off": func(r *rig, victim ids.Node) { r.Net.Crash(host(victim), true) },
		"cut off":     func(r *rig, victim ids.Node) { r.Net.Isolate(host(victim)) },
		"muted": func(r *rig, victim ids.Node) {
			for _, n := range r.Running() {
				r.Net.Cut(host(victim), host(n.ID))
			}
		},
	}
	for _, role := range []string{"leader", "follower"} {
		for how, lose := range losses {
			t.Run(fmt.Sprint(role, " ", how), func(t *testing.T) {
				run(t, 4, func(r *rig) {
					r.create(3)
					r.readEverywhere()
					victim, _ := r.Leader()
					if role == "follower" {
						victim = r.Follower()
					}
					began := time.Now()
					lose(r, victim.ID)
					if how != "killed" {
						time.Sleep(gatewayWait)
					}
					r.suspect(4, victim.ID)
					took, s := time.Since(began), r.Node(4).Catalog.State()
					r.Logf("ejected after %v", took)
					if took > 2*time.Second || !s.Nodes[victim.ID].Down || groups(s, victim.ID, inSync) > 0 {
						r.Errorf("after %v it is in sync in %d groups", took, groups(s, victim.ID, inSync))
					}
				})
			})
		}
	}
}

func TestTwoLostNodesAreEjectedTogether(t *testing.T) {
	run(t, 5, func(r *rig) {
		r.readEverywhere()
		r.Net.Isolate(host(4))
		r.Net.Isolate(host(5))
		began := time.Now()
		r.suspect(2, 4, 5)
		if took := time.Since(began); took > probeLimit+2*answerMargin {
			r.Errorf("it took %v", took)
		}
	})
}

func TestBadDiskIsEjectedWithoutItsNode(t *testing.T) {
	for want, spoil := range map[string]func(*fakeDisk){
		"hung or slow":       func(d *fakeDisk) { d.delay.Store(int64(time.Minute)) },
		"input/output error": func(d *fakeDisk) { d.failed.Store(true) },
	} {
		for _, victim := range []ids.Node{1, 2} {
			run(t, 3, func(r *rig) {
				r.readEverywhere()
				spoil(r.disks[victim])
				began := time.Now()
				r.suspect(3, victim, victim)
				took := time.Since(began)
				time.Sleep(10 * time.Second)
				s := r.state()
				if fault := s.Disks[ids.Disk(victim)].Fault; !strings.Contains(fault, want) || s.Nodes[victim].Down || took > 350*time.Millisecond {
					r.Errorf("after %v: fault %q, node down %v", took, fault, s.Nodes[victim].Down)
				}
				if pings := r.disks[victim].pings.Load(); want == "hung or slow" && pings != 1 {
					r.Errorf("%d pings wait on the hung disk", pings)
				}
			})
		}
	}
}

func TestHealthyDiskGetsAWitnessAndOneProbe(t *testing.T) {
	run(t, 3, func(r *rig) {
		r.disks[2].delay.Store(int64(100 * time.Millisecond))
		r.Net.Cut(host(3), host(2))
		epoch, ctx := r.state().Epoch, r.Soon()
		var calls sync.WaitGroup
		for i := range 20 {
			calls.Go(func() {
				if witness, err := r.stewards[ids.Node(1+i%3)].Suspect(ctx, 2); witness != 1 || err != nil {
					r.Errorf("witness %d, %v", witness, err)
				}
			})
		}
		calls.Wait()
		if pings := r.disks[2].pings.Load(); pings != 1 || r.state().Epoch != epoch {
			r.Errorf("%d pings, and the epoch went from %d to %d", pings, epoch, r.state().Epoch)
		}
	})
}

// addStuckNode adds a node whose steward answers, and never sees the catalog grow.
func (r *rig) addStuckNode() ids.Node {
	r.Extend = func(n *testcluster.Node) func() {
		stuck := *n
		stuck.Catalog = catalog.New()
		return r.extend(&stuck)
	}
	return r.Add("").ID
}

func TestNodeThatIsStuckBehindTheCatalogIsDown(t *testing.T) {
	for _, suspected := range []bool{true, false} {
		run(t, 3, func(r *rig) {
			stuck := r.addStuckNode()
			if suspected {
				r.suspect(2, stuck)
			}
			time.Sleep(10 * time.Second)
			if s := r.state(); !s.Nodes[stuck].Down || s.Disks[ids.Disk(stuck)].Fault != faultBehind {
				r.Errorf("suspected: %v; its disk is %+v", suspected, s.Disks[ids.Disk(stuck)])
			}
		})
	}
}
