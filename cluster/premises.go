package cluster

import (
	"cmp"
	"net"
	"path/filepath"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/wire"
)

// premises are what a node takes from its host: a directory, ports and sockets.
type premises struct {
	config Config // With the defaults filled in.
	dir    directory
	group  int

	peers     *peerPort
	nbdPort   net.Listener // It is nil unless asked for.
	webPort   net.Listener // So is this.
	nbdSocket net.Listener
	admin     net.Listener
	storage   *consensus.Storage
}

// reserve checks c, and takes what can be taken without changing any file.
func (p *premises) reserve(c Config) (err error) {
	if c, err = c.absolute(); err != nil {
		return err
	}
	if err := cmp.Or(checkSocketPath(api.SocketPath(c.Dir)), checkSocketPath(nbdSocketPath(c.Dir)),
		checkDirectory("the node's directory", c.Dir, true)); err != nil {
		return err
	}
	// A daemon that is started twice should hear of that, not of its ports.
	p.dir.path = c.Dir
	if err := p.dir.lockIfPresent(); err != nil {
		return err
	}
	last, member, err := node.Recall(disk.OS{}, c.Dir)
	if err != nil {
		return err
	}
	p.config = c.remembering(last, member)
	if err := p.config.check(member); err != nil {
		return err
	}
	if p.group, err = socketGroup(c.SocketGroup); err != nil {
		return err
	}
	if c.NBD != "" || c.NBDTLS {
		if p.nbdPort, err = listenForClients(c); err != nil {
			return err
		}
	}
	if c.HTTP != "" {
		if p.webPort, err = listenForBrowsers(c); err != nil {
			return err
		}
	}
	if err := checkLibvirt(c.Libvirt); err != nil {
		return err
	}
	p.peers, err = listenForPeers(p.config, last)
	return err
}

// occupy makes the directory and its sockets, and opens the catalog's storage.
// Clients that connect from now on wait until the node has started.
func (p *premises) occupy() (err error) {
	if err := p.dir.create(); err != nil {
		return err
	}
	if p.admin, err = listenOnSocket(api.SocketPath(p.dir.path), 0o600, noGroup); err != nil {
		return err
	}
	if p.nbdSocket, err = listenOnSocket(nbdSocketPath(p.dir.path), 0o660, p.group); err != nil {
		return err
	}
	catalogDir := filepath.Join(p.dir.path, "catalog")
	if err := p.dir.mkdir(catalogDir, 0o700); err != nil {
		return err
	}
	p.storage, err = consensus.OpenStorage(catalogDir)
	return err
}

func (p *premises) nodeConfig() node.Config {
	c := p.config
	config := node.Config{
		Name: c.Name, Zone: c.Zone, Dir: c.Dir, Disks: c.namedDisks(), JournalDir: c.JournalDir, CloneCache: c.CloneCache,
		Listener: p.peers, Address: p.peers.advertised.String(), Listen: p.peers.bound.String(), Advertise: c.Advertise,
		FS: disk.OS{}, Network: wire.TCP{}, Storage: p.storage, NBDSocket: nbdSocketPath(c.Dir), Log: c.Log,
	}
	if p.nbdPort != nil {
		config.NBDAddress, config.NBDTLS = p.nbdPort.Addr().String(), c.NBDTLS
	}
	return config
}

// vacate gives back whatever is still held. If the node never started, it also
// removes what was made for it.
func (p *premises) vacate(started bool) (err error) {
	if p.peers != nil {
		_ = p.peers.Close()
	}
	for _, l := range []net.Listener{p.nbdPort, p.webPort, p.nbdSocket, p.admin} {
		if l != nil {
			_ = l.Close() // Its server may have closed it already.
		}
	}
	if p.storage != nil {
		err = p.storage.Close()
	}
	if !started {
		p.dir.undo()
	}
	p.dir.unlock()
	return err
}
