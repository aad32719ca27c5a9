// Package steward does the leader's duties: it ejects and revives nodes and
// disks, gives up on those that stay away, places groups, and chooses the
// voters and the best connected leader. Every node runs one. It acts while its
// node leads, and otherwise only answers for the node and passes requests on.
package steward

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/wire"
)

const (
	opCheck wire.Op = 0x0200 + iota
	opSuspect
	opRemove
	opRecover
	opReach
	opRelayAlarm
	opAlarm
	opTurn
)

// Prober is an open disk.
type Prober interface {
	// Ping makes a durable write. It may hang, but must return before Close can.
	Ping() error
	// Err returns why the disk has failed, without any I/O.
	Err() error
	// Written returns how many writes it has taken, their bytes and their total time.
	Written() (count, bytes int64, took time.Duration)
}

// Config describes a Steward.
type Config struct {
	Self      ids.Node
	Catalog   *catalog.Catalog
	Consensus *consensus.Member
	Endpoint  *wire.Endpoint
	// Disks are this node's open disks.
	Disks map[ids.Disk]Prober
	// Missing are the disks that it knows of and could not open, and why.
	Missing map[ids.Disk]string
	Log     *slog.Logger

	// Start sets these, for the duties to share.
	strain *strain
	speeds *speeds
	turns  chan struct{} // Held while a turn to change many groups is given.
}

// Steward is one node's share of the leader's duties.
type Steward struct {
	config    Config
	examiner  *examiner
	judge     *judge
	placer    *placer
	electoral *electoral
	mediator  *mediator
	alarming  atomic.Bool // Set while this node raises the alarm.

	cancel context.CancelFunc
	tasks  sync.WaitGroup
}

// Start registers the steward's handlers, so call it before Endpoint.Start.
func Start(c Config) *Steward {
	ctx, cancel := context.WithCancel(context.Background())
	c.strain, c.speeds, c.turns = newStrain(), newSpeeds(), make(chan struct{}, 1)
	s := &Steward{
		config: c, examiner: newExaminer(ctx, c), judge: newJudge(ctx, c),
		placer: &placer{plans: map[ids.Policy]plan{}}, electoral: &electoral{turn: make(chan struct{}, 1)},
		mediator: &mediator{alarms: make(chan ids.Node, maxAlarms)}, cancel: cancel,
	}
	wire.HandleJSON(c.Endpoint, opCheck, s.examiner.examine)
	wire.HandleJSON(c.Endpoint, opReach, s.serveReach)
	wire.HandleJSON(c.Endpoint, opRelayAlarm, s.relayAlarm)
	consensus.Serve(c.Consensus, opAlarm, s.mediator.serveAlarm)
	consensus.Serve(c.Consensus, opSuspect, s.judge.serve)
	consensus.Serve(c.Consensus, opTurn, s.serveTurn)
	consensus.Serve(c.Consensus, opRemove, s.serveRemove)
	consensus.Serve(c.Consensus, opRecover, s.serveRecover)
	consensus.Serve(c.Consensus, opRebase, s.serveRebase)
	consensus.Serve(c.Consensus, opRelieve, s.serveRelieve)
	s.tasks.Go(func() {
		for o := c.Consensus.AwaitOffice(ctx); o != nil; o = c.Consensus.AwaitOffice(ctx) {
			s.serveTerm(ctx, leader{c, o})
		}
	})
	return s
}

// Close waits for the steward's work to end, pings of its disks included.
func (s *Steward) Close() {
	s.cancel()
	s.tasks.Wait()
	s.judge.close()
	s.examiner.pings.close()
}

func (s *Steward) serveTerm(ctx context.Context, l leader) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.office.Context(), cancel)()
	var duties sync.WaitGroup
	duties.Go(func() { watchNodes(ctx, l) })
	duties.Go(func() { recordProgress(ctx, l) })
	duties.Go(func() { closeGaps(ctx, l) })
	duties.Go(func() { enrol(ctx, l) })
	duties.Go(func() { s.electoral.keep(ctx, l) })
	duties.Go(func() { s.mediator.keep(ctx, l) })
	duties.Go(func() { l.follow(ctx, l.shed) })
	duties.Go(func() {
		l.follow(ctx, func(ctx context.Context, state *catalog.State) (bool, error) { return s.placer.place(ctx, l, state) })
	})
	duties.Wait()
}
