package sim

import (
	"fmt"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/store"
)

// Node is a host, with what lasts from one start of its daemon to the next.
type Node struct {
	// Name is also the host's name on the network.
	Name string
	// Config is used at each start. The simulator fills in the host's parts.
	Config node.Config
	// System holds the node file. Disks[i] is mounted at Config.Disks[i].Path.
	System *fakedisk.Disk
	Disks  []*fakedisk.Disk

	cluster *Cluster
	seed    uint64 // That of the last device made.
	boot    atomic.Pointer[boot]
}

func newNode(c *Cluster, number int) *Node {
	o := c.options
	n := &Node{Name: fmt.Sprint("n", number+1), cluster: c, seed: ids.Mix(o.seed) + uint64(number)<<32}
	n.System = n.newDevice()
	n.Config = node.Config{
		Name: n.Name, Dir: "/state", Address: n.Name + ":7420", JournalSize: store.MinJournalSize,
		Storage: consensus.MemoryStorage(), Log: c.trace.logger(n.Name),
	}
	if len(o.zones) > 0 {
		n.Config.Zone = o.zones[number%len(o.zones)]
	}
	for range o.disks[number%len(o.disks)] {
		n.AddDisk()
	}
	o.configure(&n.Config)
	return n
}

func (n *Node) newDevice() *fakedisk.Disk {
	n.seed++
	return fakedisk.New(n.seed)
}

// AddDisk gives the node an empty disk, from its next start.
func (n *Node) AddDisk() *fakedisk.Disk {
	device := n.newDevice()
	n.Disks = append(n.Disks, device)
	n.Config.Disks = append(n.Config.Disks, node.Disk{Path: fmt.Sprint("/disk", len(n.Disks)), Size: n.cluster.options.diskSize})
	return device
}

// Start starts the daemon, unless it is running.
func (n *Node) Start() error {
	if old := n.boot.Load(); old != nil {
		if old.alive() {
			return nil
		}
		old.end(poweredOff) // The fuse may have blown in a call that hangs.
		<-old.gone
	}
	n.cluster.Tracef("%s starts", n.Name)
	b := newBoot(n)
	n.boot.Store(b)
	return b.start()
}

// halt ends the daemon, if it is running, and waits for its goroutines.
func (n *Node) halt(how ending) {
	b := n.boot.Load()
	b.end(how)
	<-b.gone
	if how == poweredOff {
		b.cutPower() // In case the daemon had ended otherwise.
	}
}

// PowerOffAt cuts the node's power in the middle of its nth write or sync from
// now, counted from 1 over all its devices. The end of the daemon calls it off.
func (n *Node) PowerOffAt(nth int) { n.boot.Load().fuse.Store(int64(nth)) }

// Daemon returns the running daemon, or nil.
func (n *Node) Daemon() *node.Node {
	if b := n.boot.Load(); b != nil && b.alive() {
		return b.daemon.Load()
	}
	return nil
}

// Running reports whether the daemon is running.
func (n *Node) Running() bool { return n.Daemon() != nil }

// Failure returns why the daemon last gave up by itself, if it did. It has then
// exited, as a real one does.
func (n *Node) Failure() error {
	if err := n.boot.Load().failure.Load(); err != nil {
		return *err
	}
	return nil
}

// Parts returns the node's services, or nil unless it is a running member.
func (n *Node) Parts() *node.Parts {
	if d := n.Daemon(); d != nil {
		return d.Parts()
	}
	return nil
}

// Admin returns the node's commands. It must be a running member.
func (n *Node) Admin() *admin.Admin { return n.Parts().Admin }

// DiskID returns the id that the catalog has for Disks[i], or 0.
func (n *Node) DiskID(i int) ids.Disk {
	state := n.cluster.State()
	for id, d := range state.Disks {
		if state.Nodes[d.Node].Name == n.Config.Name && d.Path == n.Config.Disks[i].Path {
			return id
		}
	}
	return 0
}

// Store returns a disk's store, or nil unless a running node has it open.
func (c *Cluster) Store(id ids.Disk) *store.Store {
	for _, n := range c.nodes {
		if p := n.Parts(); p != nil {
			for _, s := range p.Stores {
				if s.Label().Disk == id {
					return s
				}
			}
		}
	}
	return nil
}
