package testcluster

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/pki"
	"github.com/kelpie/kelpie/internal/wire"
)

// Add founds the cluster or has a node join it, in a zone of its own unless one
// is given. Without a steward, the test must then make it a member.
func (c *Cluster) Add(zone string) *Node {
	c.Helper()
	key, err := pki.NewKey()
	c.Must(err)
	var leader *Node
	id := ids.Node(1)
	if len(c.nodes) > 0 {
		leader, _ = c.Leader()
		id = leader.Catalog.State().LastNode + 1
	}
	if zone == "" {
		zone = Host(id)
	}
	n := c.newNode(id, key)
	entry := catalog.Node{Name: Host(id), Zone: zone, Address: n.Address, PublicKey: key.Public(), Format: c.Format}
	if leader == nil {
		leader = n
		storage, err := c.Open(n)
		c.Must(err)
		c.Must(consensus.Bootstrap(storage, id))
		c.Must(storage.Close())
		c.Start(id)
		c.Must(n.Member.Propose(c.Soon(), catalog.Init{Cluster: c.id, Authority: c.authority, Node: entry}))
	} else {
		c.Must(leader.Member.Propose(c.Soon(), catalog.AddNode{Node: entry}))
		c.Start(id)
	}
	c.Must(leader.Member.Propose(c.Soon(), catalog.Announce{
		Node: id, Name: entry.Name, Zone: zone, Address: n.Address, Format: c.Format,
		Disks: []catalog.Disk{{ID: ids.Disk(id), Path: "/disk", Size: 1 << 40}},
	}))
	return n
}

func (c *Cluster) newNode(id ids.Node, key pki.Key) *Node {
	cert, err := c.authority.Issue(id, key.Public())
	c.Must(err)
	n := &Node{
		ID: id, Address: Host(id) + ":7000", Disk: fakedisk.New(uint64(id)), Log: slog.New(slog.DiscardHandler),
		identity: pki.Identity{Cluster: c.id, Node: id, Key: key, Cert: cert, Authority: c.authority.Cert},
	}
	if testing.Verbose() {
		n.Log = slog.New(slog.NewTextHandler(c.Output(), nil)).With("on", Host(id))
	}
	c.nodes[id] = n
	c.addresses.Store(id, n.Address)
	return n
}

// Start starts a node that is stopped, at its Address.
func (c *Cluster) Start(id ids.Node) {
	c.Helper()
	c.Must(c.TryStart(id))
}

// TryStart is Start for a node that may refuse its storage.
func (c *Cluster) TryStart(id ids.Node) error {
	n, host, cat := c.nodes[id], c.Net.Host(Host(id)), catalog.New()
	storage, err := c.Open(n)
	if err != nil {
		return err
	}
	listener, err := host.Listen(n.Address)
	c.Must(err)
	endpoint, err := wire.New(wire.Config{
		Network: host, Listener: listener, Address: n.Address, Identity: n.identity,
		Admit: func(p pki.Peer) error { return cat.State().CheckKey(p.Node, p.PublicKey) },
		Resolve: func(id ids.Node) (string, bool) {
			address, _ := c.addresses.Load(id)
			text, ok := address.(string)
			return text, ok
		},
	})
	c.Must(err)
	fatal, floor := make(chan error, 1), n.Floor
	member, err := consensus.Start(consensus.Config{
		Self: id, Catalog: cat, Endpoint: endpoint, Storage: storage, Seeds: []ids.Node{1, 2}, Log: n.Log,
		Fatal: func(err error) { fatal <- err },
		Floor: func() consensus.Position { return floor }, Clock: clock.NewFake().Read,
	})
	if err != nil {
		return errors.Join(err, endpoint.Close(), storage.Close())
	}
	n.Storage, n.Catalog, n.Endpoint, n.Member, n.Fatal = storage, cat, endpoint, member, fatal
	extension := func() {}
	if c.Extend != nil {
		extension = c.Extend(n)
	}
	endpoint.Start()
	stopRechecks := recheck(cat, endpoint)
	n.stop = func() {
		stopRechecks()
		extension()
		c.Must(member.Close())
		_ = endpoint.Close() // After a crash, its listener is closed already.
		_ = storage.Close()  // It fails while the disk hangs.
	}
	return nil
}

// recheck closes the connections of removed nodes, as a whole node does. That is
// how one learns of a removal that the log did not bring it.
func recheck(cat *catalog.Catalog, endpoint *wire.Endpoint) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var task sync.WaitGroup
	task.Go(func() {
		for s, err := cat.Await(ctx, 0); err == nil; s, err = cat.Await(ctx, s.Epoch+1) {
			endpoint.Recheck()
		}
	})
	return func() {
		cancel()
		task.Wait()
	}
}

// Stop shuts a node down cleanly, and returns how long that took.
func (c *Cluster) Stop(id ids.Node) time.Duration {
	began, stop := time.Now(), c.nodes[id].stop
	c.nodes[id].stop = nil
	stop()
	return time.Since(began)
}

// Kill ends nodes at one instant, as kill -9 does.
func (c *Cluster) Kill(nodes ...ids.Node) { c.crash(nodes, false) }

// PowerOff ends nodes at one instant, and tells nobody.
func (c *Cluster) PowerOff(nodes ...ids.Node) { c.crash(nodes, true) }

func (c *Cluster) crash(nodes []ids.Node, silent bool) {
	for _, id := range nodes {
		c.Net.Crash(Host(id), silent)
		if silent {
			c.nodes[id].Disk.PowerOff()
		} else {
			c.nodes[id].Disk.Kill()
		}
	}
	for _, id := range nodes {
		c.Stop(id)
	}
}
