// Package admin does what the operator's commands ask of a node. Any member
// takes any command: it reads its own catalog once that is current, proposes
// changes to the leader, and asks the other nodes for what only they know.
package admin

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/recovery"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/steward"
	"github.com/kelpie/kelpie/internal/volume"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	// readPatience is how long a read waits for a leader before it looks into
	// whether there can be one.
	readPatience = 700 * time.Millisecond
	// electionPatience is how much longer it waits if there can.
	electionPatience = 4 * time.Second
	// changePatience is how long a change waits for a quorum.
	changePatience = 15 * time.Second
)

// Config names the parts of a member node.
type Config struct {
	Self      ids.Node
	Catalog   *catalog.Catalog
	Consensus *consensus.Member
	Steward   *steward.Steward
	Endpoint  *wire.Endpoint
	Gateway   *volume.Gateway
	Replicas  *replica.Service
	Recovery  *recovery.Service
	// Announced, if set, is closed once the catalog has the node's disks.
	Announced <-chan struct{}
	// Troubles each return what one part of the node has to report. They must not wait.
	Troubles []func() []health.Trouble
	// NBDSocket is an absolute path. NBDAddress is empty unless NBD is on TCP.
	NBDSocket, NBDAddress string
	// NBDTLS says that NBDAddress asks for certificates.
	NBDTLS bool
	Log    *slog.Logger
}

// Admin runs commands on one member node. It keeps no state of its own.
type Admin struct{ node Config }

// New returns the node's Admin. Call it before the endpoint is started.
func New(config Config) *Admin {
	a := &Admin{config}
	wire.HandleJSON(config.Endpoint, opReport, a.serveReport)
	wire.HandleJSON(config.Endpoint, opHearsay, a.serveHearsay)
	wire.HandleJSON(config.Endpoint, opUsage, a.serveUsage)
	wire.HandleJSON(config.Endpoint, opScrub, a.serveScrub)
	wire.HandleJSON(config.Endpoint, opTraffic, a.serveTraffic)
	wire.HandleJSON(config.Endpoint, opRoom, a.serveRoom)
	wire.HandleJSON(config.Endpoint, opProbeDisk, a.serveDiskProbe)
	config.Endpoint.Handle(opProbeLink, serveLinkProbe)
	return a
}

// current returns a state that has all that was committed before the call. If
// there is no quorum it soon returns the node's own copy, and false.
func (a *Admin) current(ctx context.Context) (*catalog.State, bool) {
	quorum := a.syncWithin(ctx, readPatience) || (a.majorityAnswers(ctx) && a.syncWithin(ctx, electionPatience))
	return a.node.Catalog.State(), quorum
}

// checkRead refuses to list from a catalog that is empty only because it takes
// a leader to replay it.
func checkRead(s *catalog.State) error {
	if s.Cluster == 0 {
		return api.Errorf(api.NoQuorum, "there has been no quorum since this node started, so it has not read the catalog\n"+
			"See which nodes are down with: kelpie status")
	}
	return nil
}

func (a *Admin) syncWithin(ctx context.Context, patience time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return a.node.Consensus.Sync(ctx) == nil
}

func (a *Admin) majorityAnswers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, readPatience)
	defer cancel()
	voters := a.node.Consensus.Voters()
	answers, _ := askEach(voters, func(n ids.Node) (api.None, error) { return api.None{}, a.node.Endpoint.Ping(ctx, n) })
	// A node that has just joined knows of no voters yet.
	return len(voters) == 0 || len(answers) > len(voters)/2
}

// change commits the command that build makes from the current state, and has
// it made again whenever the state has moved on meanwhile.
func (a *Admin) change(ctx context.Context, build func(*catalog.State) (catalog.Command, error)) error {
	return a.withQuorum(ctx, func(ctx context.Context, s *catalog.State) error {
		command, err := build(s)
		if err != nil {
			return err
		}
		return a.node.Consensus.Propose(ctx, command)
	})
}

// withQuorum runs step on the current state, and again while it is refused as
// outdated, for changePatience in all.
func (a *Admin) withQuorum(ctx context.Context, step func(context.Context, *catalog.State) error) error {
	ctx, cancel := context.WithTimeout(ctx, changePatience)
	defer cancel()
	if err := a.node.Consensus.Sync(ctx); err != nil {
		return api.Errorf(api.NoQuorum, "nothing was changed, because %v", err)
	}
	for {
		s := a.node.Catalog.State()
		err := step(ctx, s)
		if refusal := new(catalog.Refusal); err != nil && ctx.Err() != nil && !errors.As(err, &refusal) {
			return api.Errorf(api.NoQuorum, "there was no quorum to confirm the change, so its outcome is unknown\n"+
				"It may yet take effect. See which nodes are down with: kelpie status")
		}
		if !catalog.Refused(err, catalog.Outdated) || ctx.Err() != nil || a.node.Catalog.State() == s {
			return err
		}
	}
}
