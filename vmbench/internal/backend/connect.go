package backend

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"time"

	"github.com/kelpie/kelpie/nbd"
)

const (
	// disksPerDaemon bounds a daemon's threads and descriptors, of which each RBD
	// image takes dozens.
	disksPerDaemon = 32
	daemonPoll     = 10 * time.Millisecond
)

// Connections are NBD clients of a set's disks, in their order.
type Connections struct {
	Clients []*nbd.Client
	// Via says what serves each.
	Via []string

	stop    context.CancelFunc
	daemons sync.WaitGroup
}

// Connect opens every disk. Volumes go through Kelpie's sockets, each in turn. The
// others go through qemu-storage-daemon, which has QEMU's own drivers: at least one
// daemon for each processor, since a daemon serves on one thread.
func (s *Set) Connect(ctx context.Context, sockets []string) (*Connections, error) {
	// The daemons must outlast an interruption, for the clients to leave cleanly.
	life, stop := context.WithCancel(context.WithoutCancel(ctx))
	c := &Connections{stop: stop}
	via := sockets
	if !IsKelpie(s.backend.Name) {
		var err error
		if sockets, via, err = s.export(ctx, life, &c.daemons); err != nil {
			c.Close()
			return nil, err
		}
	}
	for i, d := range s.Disks {
		client, err := dial(ctx, sockets[i%len(sockets)], d.Name)
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("cannot open %s through %s: %w", d.Name, via[i%len(via)], err)
		}
		c.Clients, c.Via = append(c.Clients, client), append(c.Via, via[i%len(via)])
	}
	return c, nil
}

func dial(ctx context.Context, socket, export string) (*nbd.Client, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, err
	}
	return nbd.Connect(ctx, conn, export, nbd.ClientOptions{})
}

// Close returns once nothing holds the disks.
func (c *Connections) Close() {
	var closing sync.WaitGroup
	for _, client := range c.Clients {
		closing.Go(func() { _ = client.Close() }) // If the server is gone, so is its hold.
	}
	closing.Wait()
	c.stop()
	c.daemons.Wait()
}

// export deals the disks out to new daemons, which run until life ends.
func (s *Set) export(ctx, life context.Context, running *sync.WaitGroup) (sockets, names []string, err error) {
	count := min(len(s.Disks), max(runtime.NumCPU(), (len(s.Disks)+disksPerDaemon-1)/disksPerDaemon))
	for first := range count {
		socket := filepath.Join(s.backend.config.Work, fmt.Sprintf("daemon-%d.sock", first+1))
		args := option("nbd-server", map[string]any{"addr": map[string]string{"type": "unix", "path": socket}})
		for i := first; i < len(s.Disks); i += count {
			node, device := fmt.Sprintf("disk%d", i), s.backend.driver.blockdev(s.Disks[i].Name)
			device["node-name"], device["cache"], device["discard"] = node, uncached, "unmap"
			args = append(args, option("blockdev", device)...)
			args = append(args, option("export", map[string]any{
				"type": "nbd", "id": node, "node-name": node, "name": s.Disks[i].Name, "writable": true,
			})...)
		}
		if err := startDaemon(ctx, life, running, socket+".pid", args); err != nil {
			return nil, nil, err
		}
		sockets, names = append(sockets, socket), append(names, fmt.Sprintf("qemu-storage-daemon %d", first+1))
	}
	return sockets, names, nil
}

// option spells a value in JSON, where no character of a path has a meaning.
func option(name string, value map[string]any) []string {
	text, _ := json.Marshal(value) // It has only strings, switches and maps.
	return []string{"--" + name, string(text)}
}

// startDaemon returns once the daemon serves, which it shows by writing pidFile.
func startDaemon(ctx, life context.Context, running *sync.WaitGroup, pidFile string, args []string) error {
	const name = "qemu-storage-daemon"
	if err := removeFile(pidFile); err != nil {
		return err
	}
	var complaint bytes.Buffer
	cmd := tool(life, name, append(args, "--pidfile", pidFile)...)
	cmd.Stderr = &complaint
	exited := make(chan error, 1)
	running.Go(func() { exited <- cmd.Run() })
	for {
		select {
		case err := <-exited:
			if err == nil {
				err = errors.New("an early exit")
			}
			return explain(name, err, nil, complaint.Bytes())
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(daemonPoll):
			if _, err := os.Stat(pidFile); err == nil {
				return nil
			}
		}
	}
}
