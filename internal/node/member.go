package node

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/recovery"
	"github.com/kelpie/kelpie/internal/replica"
	"github.com/kelpie/kelpie/internal/steward"
	"github.com/kelpie/kelpie/internal/volume"
	"github.com/kelpie/kelpie/internal/wire"
)

// member starts and stops the services of a node that has an identity.
type member struct {
	Parts
	disks *disks
	ready chan struct{} // Closed once the catalog has this node as it is now.

	cancel context.CancelFunc
	tasks  sync.WaitGroup
}

// startMember calls fail if the member later finds that it cannot go on.
func startMember(c Config, f *file, fail func(error)) (*member, error) {
	d, err := openDisks(c, f)
	if err != nil {
		return nil, err
	}
	m := &member{disks: d, ready: make(chan struct{})}
	m.Self, m.Catalog, m.Stores = f.record().Identity.Node, catalog.NewReading(c.Format), d.list()
	dir := &stateDir{config: c, self: m.Self, catalog: m.Catalog, started: time.Now(), damage: c.Storage.Rejoining()}
	if err := m.startControl(c, f, fail); err != nil {
		return nil, errors.Join(err, d.close())
	}
	clerk := &clerk{config: c, file: f, disks: d, catalog: m.Catalog, consensus: m.Consensus, endpoint: m.Endpoint}
	address := &addressWatcher{clerk: clerk}
	dir.consensus = m.Consensus
	c.Troubles = append(slices.Clip(c.Troubles), dir.troubles, address.troubles, d.troubles)
	c.Troubles = append(c.Troubles, m.diskTroubles, func() []health.Trouble { return m.oldLogTroubles(c) })
	m.startServices(c)
	m.Endpoint.Start()

	var ctx context.Context
	ctx, m.cancel = context.WithCancel(context.Background())
	m.tasks.Go(func() {
		if err := clerk.run(ctx, m.ready); ctx.Err() == nil {
			fail(err)
		}
	})
	m.tasks.Go(func() { dir.watch(ctx) })
	m.tasks.Go(func() { m.cutOffWithdrawn(ctx) })
	if c.FindAddress != nil {
		m.tasks.Go(func() { address.run(ctx, m.ready) })
	}
	late := &lateDisks{clerk: clerk, parts: &m.Parts, broken: map[ids.Disk]bool{}}
	m.tasks.Go(func() { late.run(ctx, m.ready) })
	return m, nil
}

// startControl starts the endpoint, which does not serve yet, and consensus.
func (m *member) startControl(c Config, f *file, fail func(error)) error {
	err := f.update(func(r *record) {
		r.Labels.Listen, r.Labels.Advertise = c.Listen, c.Advertise
	})
	if err != nil {
		return err
	}
	if f.record().Founding != nil {
		if err := bootstrap(c.Storage); err != nil {
			return err
		}
	}
	r := &registrar{file: f, catalog: m.Catalog, network: c.Network}
	m.Endpoint, err = wire.New(wire.Config{
		Network: c.Network, Listener: c.Listener, Address: c.Address, Identity: f.record().Identity,
		Resolve: func(id ids.Node) (string, bool) { return f.record().Peers.resolve(m.Catalog.State(), id) },
		Admit:   func(p pki.Peer) error { return f.record().Peers.admit(m.Catalog.State(), p) },
		Enroll:  r.serve, Log: c.Log,
	})
	if err != nil {
		return err
	}
	m.Consensus, err = consensus.Start(consensus.Config{
		Self: m.Self, Name: c.Name, Catalog: m.Catalog, Endpoint: m.Endpoint, Storage: c.Storage, Clock: c.Clock,
		Seeds: f.record().Peers.others(m.Self), Floor: floorOf(m.Stores), Fatal: fail, Log: c.Log,
	})
	if err != nil {
		return errors.Join(err, m.Endpoint.Close())
	}
	r.consensus, r.endpoint = m.Consensus, m.Endpoint
	return nil
}

// bootstrap makes the founder the only voter, unless an earlier start did.
func bootstrap(s *consensus.Storage) error {
	if !s.Empty() {
		return nil
	}
	return consensus.Bootstrap(s, founder)
}

func (m *member) startServices(c Config) {
	m.Steward = steward.Start(steward.Config{
		Self: m.Self, Catalog: m.Catalog, Consensus: m.Consensus, Endpoint: m.Endpoint,
		Disks: m.disks.probers(), Missing: m.disks.missing, Log: c.Log,
	})
	m.Replicas = replica.Start(replica.Config{
		Self: m.Self, Catalog: m.Catalog, Proposer: m.Consensus, Applied: m.applied, Endpoint: m.Endpoint, Stores: m.Stores, CloneCache: c.CloneCache,
		Leased: m.Consensus.Leased, Synced: m.Consensus.Synced(), Suspect: m.Steward.Suspect, Relieve: m.Steward.Relieve, Log: c.Log,
	})
	steward.ServeRecords(m.Endpoint, m.Replicas)
	m.Recovery = recovery.Start(recovery.Config{
		Catalog: m.Catalog, Proposer: m.Consensus, Replicas: m.Replicas, Placing: m.Steward.PlacementPending,
		AwaitTurn: m.Steward.AwaitTurn, FS: c.FS, Dir: c.Dir, Log: c.Log,
	})
	m.Gateway = volume.NewGateway(volume.Config{
		Self: m.Self, Catalog: m.Catalog, Consensus: m.Steward.Urgent(), Replicas: m.Replicas, Endpoint: m.Endpoint,
		Visits: visitsFile{c.FS, c.Dir}, Log: c.Log,
	})
	m.Admin = admin.New(admin.Config{
		Self: m.Self, Catalog: m.Catalog, Consensus: m.Consensus, Steward: m.Steward, Endpoint: m.Endpoint,
		Gateway: m.Gateway, Replicas: m.Replicas, Recovery: m.Recovery, Troubles: c.Troubles,
		Announced: m.ready, NBDSocket: c.NBDSocket, NBDAddress: c.NBDAddress, NBDTLS: c.NBDTLS, Log: c.Log,
	})
}

// cutOffWithdrawn closes the connections that were made with a key, once its node
// is removed or has renewed it.
func (m *member) cutOffWithdrawn(ctx context.Context) {
	for judged := (roll{}); ctx.Err() == nil; {
		s := m.Catalog.State()
		if now := judged.updated(s); now.Epoch != judged.Epoch {
			judged = now
			m.Endpoint.Recheck()
		}
		select {
		case <-s.Superseded():
		case <-ctx.Done():
		}
	}
}

// close stops each service before those that it calls. The endpoint goes before
// the replicas, because its handlers call them.
func (m *member) close() error {
	m.cancel()
	m.tasks.Wait()
	m.Gateway.Close()
	m.Recovery.Close()
	m.Steward.Close()
	err := errors.Join(m.Consensus.Close(), m.Endpoint.Close())
	m.Replicas.Close()
	return errors.Join(err, m.disks.close())
}
