package sim

import (
	"context"
	"fmt"
	"path"
	"sync"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/admin"
	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/disk"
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
	// System holds the state directory, with the catalog's log.
	// Disks[i] is mounted at Config.Disks[i].Path.
	System *fakedisk.Disk
	Disks  []*fakedisk.Disk

	cluster *Cluster
	clock   *clock.Fake
	seed    uint64 // That of the last device made.
	boot    atomic.Pointer[boot]
	mu      sync.Mutex // Held while a boot is made or ended, and to add a disk.
}

func newNode(c *Cluster, number int) *Node {
	o := c.options
	n := &Node{Name: fmt.Sprint("n", number+1), cluster: c, seed: ids.Mix(o.seed) + uint64(number)<<32}
	n.System, n.clock = n.newDevice(), clock.NewFake()
	n.Config = node.Config{
		Name: n.Name, Dir: "/state", Address: n.Name + ":7420", JournalSize: store.MinJournalSize, Clock: n.clock.Read,
		Log: c.trace.logger(n.Name),
	}
	for range o.disks[number%len(o.disks)] {
		n.AddDisk()
	}
	return n
}

func (n *Node) newDevice() *fakedisk.Disk {
	n.seed++
	return fakedisk.New(n.seed)
}

// AddDisk gives the node an empty disk, from its next start.
func (n *Node) AddDisk() *fakedisk.Disk {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.addDisk()
}

// AddMarkedDisk is AddDisk with the file that has a node adopt it while another is missing.
func (n *Node) AddMarkedDisk() {
	n.mu.Lock()
	defer n.mu.Unlock()
	fs := n.addDisk().FS()
	dir := n.Config.Disks[len(n.Disks)-1].Path
	n.cluster.OK(fs.MkdirAll(dir))
	n.cluster.OK(disk.WriteFile(fs, path.Join(dir, node.DiskMarker), nil))
}

func (n *Node) addDisk() *fakedisk.Disk {
	device := n.newDevice()
	n.Disks = append(n.Disks, device)
	n.Config.Disks = append(n.Config.Disks, node.Disk{Path: fmt.Sprint("/disk", len(n.Disks)), Size: n.cluster.options.diskSize})
	return device
}

// Devices returns Disks to a goroutine that may race with AddDisk.
func (n *Node) Devices() []*fakedisk.Disk {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.Disks
}

// Start starts the daemon, unless it is running or starting. Any goroutine may call it.
func (n *Node) Start() error {
	old := n.boot.Load()
	if old != nil {
		if old.alive() {
			return nil
		}
		<-old.gone
		n.cluster.Latest() // The old catalog is about to be out of reach.
	}
	if b := n.succeed(old); b != nil {
		return b.start()
	}
	return nil
}

// succeed returns the boot after old, unless another goroutine has made that.
func (n *Node) succeed(old *boot) *boot {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.boot.Load() != old {
		return nil
	}
	n.cluster.Tracef("%s starts", n.Name)
	n.boot.Store(newBoot(n))
	return n.boot.Load()
}

// halt ends the daemon, if it is running, and waits for its goroutines.
func (n *Node) halt(how ending) {
	n.mu.Lock()
	b := n.boot.Load()
	if b.end(how); how == poweredOff {
		b.cutPower() // In case the daemon had ended otherwise.
	}
	n.mu.Unlock()
	<-b.gone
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

// Do runs a command on a member. It returns ErrDown if the daemon ends first.
func (n *Node) Do(ctx context.Context, command func(context.Context, *node.Parts) error) error {
	b := n.boot.Load()
	return b.serve(ctx, func(ctx context.Context) error {
		if d := b.daemon.Load(); d != nil && d.Parts() != nil {
			return command(ctx, d.Parts())
		}
		return ErrDown
	})
}

// DiskID returns the id that the catalog has for Disks[i], or 0.
func (n *Node) DiskID(i int) ids.Disk {
	state := n.cluster.Latest()
	n.mu.Lock()
	defer n.mu.Unlock()
	for id, d := range state.Disks {
		if i < len(n.Disks) && state.Nodes[d.Node].Name == n.Config.Name && d.Path == n.Config.Disks[i].Path {
			return id
		}
	}
	return 0
}

// Store returns a disk's store, or nil unless a running node has it open.
func (c *Cluster) Store(id ids.Disk) *store.Store {
	for _, n := range c.Nodes() {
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
