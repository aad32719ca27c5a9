package node

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

// askInterval is how often a node without a leader asks a peer whether it is
// still a member.
const askInterval = 2 * time.Second

// watchRemovals cuts off the nodes that are removed from the cluster. It returns
// when ctx ends, or when this node is one of them.
func watchRemovals(ctx context.Context, p *Parts, f *file) error {
	ticker := time.NewTicker(askInterval)
	defer ticker.Stop()
	removed, asked := 0, 0
	for {
		s := p.Catalog.State()
		if err := s.Admit(p.Self, f.record().Identity.Key.Public()); catalog.Refused(err, catalog.NotFound) {
			return err
		}
		if now := int(s.LastNode) - len(s.Nodes); now != removed {
			removed = now
			p.Endpoint.Recheck()
		}
		select {
		case <-s.Superseded():
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
			// A removed node is cut off, so its own catalog may never say so.
			if peers := f.record().Peers.others(p.Self); len(peers) > 0 && !p.Consensus.Leased() {
				asked++
				if err := askPeer(ctx, p.Endpoint, p.Self, peers[asked%len(peers)]); err != nil {
					return err
				}
			}
		}
	}
}

// askPeer returns an error only if the peer says that self was removed.
func askPeer(ctx context.Context, e *wire.Endpoint, self, peer ids.Node) error {
	ctx, cancel := context.WithTimeout(ctx, probeWait)
	defer cancel()
	removal := (&catalog.State{LastNode: self}).Admit(self, nil)
	refusal, ok := errors.AsType[*wire.RefusedError](e.Ping(ctx, peer))
	if ok && strings.Contains(refusal.Reason, removal.Error()) {
		return removal
	}
	return nil
}
