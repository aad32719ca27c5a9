package admin

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/poll"
	"github.com/kelpie/kelpie/internal/wire"
)

// A scrub has no deadline, so each node is pinged while it works. It is given
// up after a silence that no busy node would keep.
const (
	scrubPingEvery = time.Second
	scrubSilence   = 10 * time.Second
)

// scrubbed is one node's share of a scrub.
type scrubbed struct {
	Checked  int64
	Repaired int
	Lost     []health.Damage
	// Failure says why the node did not finish. The counts hold as far as it got.
	Failure string
}

// Scrub checks every disk of the cluster now, and waits until that is done.
func (a *Admin) Scrub(ctx context.Context) (api.ScrubResult, error) {
	survey := a.survey(ctx)
	if !survey.Quorum {
		return api.ScrubResult{}, api.Errorf(api.NoQuorum, "cannot scrub: there is no quorum\nSee which nodes are down with: kelpie status")
	}
	shares, failures := askEach(nodesOf(survey.State), func(n ids.Node) (scrubbed, error) { return a.scrubNode(ctx, n) })
	result := api.ScrubResult{Errors: []string{}}
	var damage []health.Damage
	for _, n := range survey.Nodes() {
		share := shares[ids.Node(n.ID)]
		result.CheckedBytes += share.Checked
		result.Repaired += share.Repaired
		damage = append(damage, share.Lost...)
		if err := failures[ids.Node(n.ID)]; err != nil {
			result.Errors = append(result.Errors, fmt.Sprintf("node %s was not scrubbed: %v", n.Name, err))
		} else if share.Failure != "" {
			result.Errors = append(result.Errors, fmt.Sprintf("node %s was not scrubbed to the end: %s", n.Name, share.Failure))
		}
	}
	for _, d := range survey.Disks() {
		if n, _ := survey.State.NodeNamed(d.Node); d.State == api.Down && failures[n.ID] == nil {
			result.Errors = append(result.Errors, fmt.Sprintf("disk %s:%s was not scrubbed: %s", d.Node, d.Path, d.Fault))
		}
	}
	result.Losses = health.Losses(a.node.Catalog.State(), damage)
	for _, lost := range result.Losses {
		result.Lost += (lost.Bytes + ids.BlockSize - 1) / ids.BlockSize
	}
	return result, ctx.Err()
}

func (a *Admin) scrubNode(ctx context.Context, n ids.Node) (scrubbed, error) {
	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watching.Go(func() {
		a.awaitSilence(ctx, n)
		cancel()
	})
	share, err := wire.CallJSON[api.None, scrubbed](ctx, a.node.Endpoint, n, opScrub, api.None{})
	if err != nil && ctx.Err() != nil {
		err = errors.New("it does not answer")
	}
	return share, err
}

// awaitSilence returns when a node stops answering, or ctx ends.
func (a *Admin) awaitSilence(ctx context.Context, n ids.Node) {
	for poll.Sleep(ctx, scrubPingEvery) {
		ping, cancel := context.WithTimeout(ctx, scrubSilence)
		err := a.node.Endpoint.Ping(ping, n)
		cancel()
		if err != nil {
			return
		}
	}
}

func (a *Admin) serveScrub(ctx context.Context, _ ids.Node, _ api.None) (scrubbed, error) {
	result, err := a.node.Recovery.Scrub(ctx)
	share := scrubbed{Checked: result.Checked, Repaired: result.Repaired, Lost: damageOf(result.Lost)}
	if err != nil {
		share.Failure = err.Error()
	}
	return share, nil
}
