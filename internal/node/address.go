package node

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// addressCheckEvery is how often a node that finds its own address looks again.
	addressCheckEvery = 500 * time.Millisecond
	// announceTimeout ends an announcement that is made while the node runs.
	announceTimeout = 5 * time.Second
)

// FoundAddress is what a look at the host's interfaces shows.
type FoundAddress struct {
	// Best is the address to offer to peers. It is the recorded one if no other stands out.
	Best string
	// Lacking is set if the host does not have the recorded address.
	Lacking bool
}

// addressWatcher follows the address of a node that was given none.
//
// The catalog's addresses are all that nodes have to find each other by after a
// restart, so a guess must never replace one. A new address is first only offered to
// peers, who dial it as well as the catalog's. It is announced once one of them has
// come through it.
type addressWatcher struct {
	clerk *clerk
	// lacking is the catalog's address while the host does not have it, or else nil.
	lacking atomic.Pointer[string]
}

// run announces nothing until ready is closed.
func (w *addressWatcher) run(ctx context.Context, ready <-chan struct{}) {
	c := w.clerk
	for {
		recorded := c.recordedAddress()
		found := c.config.FindAddress(recorded)
		if found.Lacking {
			w.lacking.Store(&recorded)
		} else {
			w.lacking.Store(nil)
		}
		if found.Best != c.endpoint.Address() {
			c.config.Log.Info("the host's addresses have changed", "address", found.Best)
			c.endpoint.SetAddress(found.Best)
		}
		if isClosed(ready) && c.provenAddress(c.catalog.State()) != recorded {
			_ = c.announceAgain(ctx) // The next round sees a failure.
		}
		if !poll.Sleep(ctx, addressCheckEvery) {
			return
		}
	}
}

func (w *addressWatcher) troubles() []health.Trouble {
	address := w.lacking.Load()
	if address == nil {
		return nil
	}
	return []health.Trouble{{Problem: fmt.Sprintf("the host of node %s does not have the address %s, which the other nodes dial\n"+
		"Bring its network up; the node needs no restart. If it has a new address and this lasts, restart it with --advertise.",
		w.clerk.config.Name, *address)}}
}

// recordedAddress returns the address that the catalog last had for this node.
func (c *clerk) recordedAddress() string {
	r := c.file.record()
	address, _ := r.Peers.resolve(c.catalog.State(), r.Identity.Node)
	return address
}

// provenAddress returns the address that the catalog should have for this node. The
// operator's word needs no proof, and a node that is alone can get none.
func (c *clerk) provenAddress(s *catalog.State) string {
	offered := c.endpoint.Address()
	if c.config.FindAddress == nil || len(s.Nodes) == 1 || c.endpoint.ReachedAt(offered) {
		return offered
	}
	return c.recordedAddress()
}

// announceAgain tells the catalog what has changed since the node started.
func (c *clerk) announceAgain(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, announceTimeout)
	defer cancel()
	return c.announce(ctx)
}

func isClosed(event <-chan struct{}) bool {
	select {
	case <-event:
		return true
	default:
		return false
	}
}
