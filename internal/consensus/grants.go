package consensus

import (
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/ids"
)

// grants is a leader's record of the leases that may be in force. It uses Go's clock,
// which may stand still while the host sleeps: the leader then waits longer than it must.
type grants struct {
	// inherited is when the leases of earlier leaders have all run out. Each
	// was asked for before this leader was elected.
	inherited time.Time

	mu       sync.Mutex
	expiries map[ids.Node]time.Time
	withheld map[ids.Node]int // How many commands concern the node.
}

func newGrants(elected time.Time) *grants {
	return &grants{inherited: elected.Add(leaseLength), expiries: map[ids.Node]time.Time{}, withheld: map[ids.Node]int{}}
}

// grant records a lease that was asked for no later than asked, unless it is
// being withheld.
func (g *grants) grant(node ids.Node, asked time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.withheld[node] > 0 {
		return false
	}
	g.expiries[node] = later(g.expiries[node], asked.Add(leaseLength))
	return true
}

// withhold stops grants to nodes until resume is called, and returns when the
// last lease of each runs out.
func (g *grants) withhold(nodes []ids.Node) (expiries map[ids.Node]time.Time, resume func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	expiries = map[ids.Node]time.Time{}
	for _, node := range nodes {
		g.withheld[node]++
		expiries[node] = later(g.inherited, g.expiries[node])
	}
	return expiries, func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		for _, node := range nodes {
			g.withheld[node]--
		}
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
