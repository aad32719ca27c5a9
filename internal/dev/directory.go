package dev

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/kelpie/kelpie/api"
)

const (
	planFile   = "dev.json"
	planFormat = 1
	// Ports are chosen below those that Linux gives to outgoing connections,
	// so that they are likely to be free on the next run too.
	lowestPort, highestPort = 20000, 32000
	portAttempts            = 1000
)

// sockets are those of the first node that the directory has links to.
var sockets = []string{"nbd.sock", "admin.sock"}

// plan is what is remembered from one run to the next.
type plan struct {
	Version   int
	Addresses []string
}

// directory is a cluster's directory, locked against a second run.
type directory struct {
	path      string
	lock      *os.File
	addresses []string // One for each node.
}

func openDirectory(path string, nodes int) (*directory, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return nil, api.Errorf(api.Failed, "cannot make the cluster's directory: %v\nChoose another with --dir.", err)
	}
	d := &directory{path: path}
	if d.lock, err = os.Open(path); err != nil {
		return nil, err
	}
	if err := d.prepare(nodes); err != nil {
		d.lock.Close()
		return nil, err
	}
	return d, nil
}

func (d *directory) prepare(nodes int) error {
	if err := syscall.Flock(int(d.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		return api.Errorf(api.Failed, "%s is in use by another kelpie\nStop that one, or choose another directory with --dir.", d.path)
	}
	if _, err := os.Stat(d.join("catalog")); err == nil {
		return api.Errorf(api.Failed, "%s is the directory of a single node\nChoose another with --dir.", d.path)
	}
	if err := d.load(); err != nil {
		return err
	}
	if nodes = cmp.Or(nodes, len(d.addresses), DefaultNodes); nodes < len(d.addresses) {
		return api.Errorf(api.Failed, "the cluster in %s has %d nodes, and cannot run with %d\nLeave out --nodes, or choose another directory with --dir.",
			d.path, len(d.addresses), nodes)
	}
	d.unlink()
	if nodes == len(d.addresses) {
		return nil
	}
	return d.grow(nodes)
}

func (d *directory) load() error {
	text, err := os.ReadFile(d.join(planFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	var p plan
	if err == nil {
		err = json.Unmarshal(text, &p)
	}
	switch {
	case p.Version > planFormat:
		return api.Errorf(api.Failed, "%s has format %d and this build reads %d\nUpgrade kelpie.", d.join(planFile), p.Version, planFormat)
	case err != nil:
		return api.Errorf(api.Failed, "cannot read %s: %v\nDelete it, and give --nodes the number of nodes that the cluster has.", d.join(planFile), err)
	}
	d.addresses = p.Addresses
	return nil
}

// grow chooses addresses for more nodes, and remembers them.
func (d *directory) grow(nodes int) error {
	for attempt := 0; len(d.addresses) < nodes; attempt++ {
		address := fmt.Sprintf("127.0.0.1:%d", lowestPort+rand.IntN(highestPort-lowestPort))
		listener, err := net.Listen("tcp", address)
		if err != nil {
			if attempt < portAttempts {
				continue
			}
			return fmt.Errorf("cannot find a free port: %w", err)
		}
		listener.Close()
		if !slices.Contains(d.addresses, address) {
			d.addresses = append(d.addresses, address)
		}
	}
	text, err := json.Marshal(plan{planFormat, d.addresses})
	if err != nil {
		return err
	}
	draft := d.join(planFile + ".new")
	if err := os.WriteFile(draft, text, 0o644); err != nil {
		return api.Errorf(api.Failed, "cannot write in the cluster's directory: %v\nChoose another with --dir.", err)
	}
	return os.Rename(draft, d.join(planFile))
}

// link lets the directory stand for that of a node.
func (d *directory) link(node string) error {
	for _, socket := range sockets {
		if err := os.Symlink(filepath.Join(node, socket), d.join(socket)); err != nil {
			return err
		}
	}
	return nil
}

func (d *directory) unlink() {
	for _, socket := range sockets {
		if _, err := os.Readlink(d.join(socket)); err == nil {
			_ = os.Remove(d.join(socket)) // If it stays, link says so.
		}
	}
}

func (d *directory) join(name string) string { return filepath.Join(d.path, name) }

func (d *directory) close() {
	d.unlink()
	d.lock.Close()
}
