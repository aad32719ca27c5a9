package sim

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/disk/fakedisk"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/simnet"
)

// ErrDown is what a client gets when its gateway is not running, or ends.
var ErrDown = errors.New("the node is down")

// ending is how a daemon ends.
type ending string

const (
	stopped    ending = "is stopped"
	killed     ending = "is killed"
	poweredOff ending = "loses power"
)

// boot is one run of a node's daemon. Its goroutines outlive a crash by a moment,
// in which they can reach neither the network nor the disks.
type boot struct {
	node    *Node
	config  node.Config
	host    *simnet.Host
	devices []*fakedisk.Disk
	storage *consensus.Storage
	daemon  atomic.Pointer[node.Node]
	failure atomic.Pointer[error]
	severed atomic.Bool
	fuse    atomic.Int64 // Counts down the writes and syncs until the power goes.

	ctx      context.Context // Ends when the daemon does.
	cancel   context.CancelFunc
	silenced sync.Once
	cut      sync.Once
	gone     chan struct{} // Closed once its goroutines have ended too.
}

func newBoot(n *Node) *boot {
	b := &boot{node: n, config: n.Config, devices: append([]*fakedisk.Disk{n.System}, n.Disks...), gone: make(chan struct{})}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	mounts := map[string]disk.FS{}
	for i, d := range n.Config.Disks {
		mounts[d.Path] = b.mount(n.Disks[i])
	}
	b.host = n.cluster.Net.Host(n.Name)
	b.config.FS, b.config.Network = b.mount(n.System), b.host
	if n.cluster.options.cleartext {
		b.config.Network = cleartext{b.config.Network, &n.cluster.certificates}
	}
	b.config.DiskFS = func(path string) disk.FS { return mounts[path] }
	return b
}

func (b *boot) alive() bool { return b.ctx.Err() == nil && !b.severed.Load() }

func (b *boot) start() error {
	daemon, err := b.startDaemon()
	if err != nil {
		defer close(b.gone)
		if !b.alive() {
			b.end(poweredOff) // Only the fuse leaves that undone.
			return ErrDown
		}
		b.fail(err)
		return err
	}
	b.daemon.Store(daemon)
	go b.supervise(daemon)
	return nil
}

func (b *boot) startDaemon() (_ *node.Node, err error) {
	config := b.config
	b.storage, err = consensus.OpenStorageOn(config.FS, filepath.Join(config.Dir, "catalog"))
	if err != nil {
		return nil, err
	}
	config.Storage = b.storage
	config.Listener, err = config.Network.Listen(config.Address)
	if err != nil {
		return nil, err
	}
	daemon, err := node.Start(config)
	if err != nil {
		_ = b.storage.Close() // The first error is the news.
	}
	return daemon, err
}

func (b *boot) supervise(daemon *node.Node) {
	defer close(b.gone)
	select {
	case err := <-daemon.Failed():
		b.fail(err)
	case <-b.ctx.Done():
	}
	_ = daemon.Close() // It fails after a crash, or with a broken disk.
	_ = b.storage.Close()
	b.sever(killed)
}

func (b *boot) fail(err error) {
	if b.alive() {
		b.failure.Store(&err)
		b.node.cluster.Tracef("%s gives up: %v", b.node.Name, err)
		b.end(killed)
	}
}

func (b *boot) end(how ending) {
	if b.ctx.Err() == nil {
		b.node.cluster.Tracef("%s %s", b.node.Name, how)
	}
	if how != stopped {
		b.sever(how)
	}
	b.cancel()
}

// sever cuts the network first, so that no peer hears of the errors that follow.
func (b *boot) sever(how ending) {
	b.silence(how)
	b.cut.Do(func() {
		if how == poweredOff {
			b.cutPower()
			return
		}
		for _, d := range b.devices {
			d.Kill()
		}
	})
}

// silence is the instant of a crash: nothing more is sent.
func (b *boot) silence(how ending) {
	b.silenced.Do(func() {
		b.severed.Store(true)
		b.node.cluster.Net.Crash(b.node.Name, how == poweredOff)
	})
}

func (b *boot) cutPower() {
	b.node.cluster.Net.Crash(b.node.Name, true)
	for _, d := range b.devices {
		d.PowerOff()
	}
}

// serve runs a client's call. An answer that comes after the daemon's end is lost.
func (b *boot) serve(ctx context.Context, call func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(b.ctx, cancel)()
	if b.alive() {
		if err := call(ctx); b.alive() {
			return err
		}
	}
	return ErrDown
}
