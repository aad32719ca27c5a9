package cluster

import (
	"cmp"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/node"
)

// minDiskSize has room for a few objects beside the store's reserve. Less is
// more likely a size without its unit.
const minDiskSize = 16 << 20

// Config describes a node. Only Dir is required.
type Config struct {
	// Dir holds the node's identity, its copy of the catalog and its sockets.
	Dir string
	// Name defaults to the last one used, or else to the host's name.
	Name string
	// Zone defaults to the last one used, or else to Name.
	Zone string
	// Listen is the host and port for other nodes. It defaults to the last one
	// used, or else to port 7420 on all addresses. Port 0 picks a free port,
	// and keeps to it at later starts while it is free.
	Listen string
	// Advertise is the host, or host and port, that other nodes should dial.
	// It defaults to Listen or, if that is all addresses, to the host's main one.
	Advertise string

	// Disks defaults to one disk under Dir.
	Disks []Disk
	// JournalDir holds the disks' journals. It defaults to the last one used, or
	// else to each disk itself.
	JournalDir string
	// CloneCache is the memory, in bytes, in which clones share the blocks of
	// their parents. It defaults to 128 MiB.
	CloneCache int64

	// NBD is a host and port to serve NBD on, beside the socket in Dir.
	NBD string
	// NBDTLS admits to NBD, which may then be any address, only the clients
	// that show a certificate from kelpie client issue.
	NBDTLS bool
	// NBDInsecure lets NBD be other than a loopback address without that. Anyone
	// who can reach it can then read and write every volume.
	NBDInsecure bool
	// SocketGroup is the group, by name or number, that may use the NBD socket.
	// It defaults to the group of libvirt's QEMU, where that is possible.
	SocketGroup string

	// HTTP is a host and port for the dashboard, metrics and a health check.
	HTTP string
	// Libvirt is the URI of the host's libvirt. Its domains that paused because
	// this node was away are resumed.
	Libvirt string

	// Log may be nil. The node never waits for it: records that it does not take in
	// time are dropped, and counted.
	Log *slog.Logger
}

// Disk is a directory to store objects in.
type Disk struct {
	Path string
	// Size limits what is stored there. It defaults to the file system's size.
	Size int64
}

// absolute returns c with absolute paths, which mean the same at every start.
func (c Config) absolute() (Config, error) {
	if c.Dir == "" {
		return c, api.Errorf(api.Invalid, "the node has no directory\nName one with --dir.")
	}
	c.Disks = slices.Clone(c.Disks)
	paths := []*string{&c.Dir}
	if c.JournalDir != "" {
		paths = append(paths, &c.JournalDir)
	}
	for i := range c.Disks {
		if c.Disks[i].Path == "" {
			return c, api.Errorf(api.Invalid, "a disk has no path\nUse --disk PATH or --disk PATH:SIZE.")
		}
		paths = append(paths, &c.Disks[i].Path)
	}
	for _, path := range paths {
		var err error
		if *path, err = filepath.Abs(*path); err != nil {
			return c, err
		}
	}
	return c, nil
}

// remembering fills in what c leaves out from the node's last start.
func (c Config) remembering(last node.Labels, member bool) Config {
	if !member && last.Zone == last.Name {
		last.Zone = "" // It was the default, so it follows a change of name.
	}
	host, _ := os.Hostname() // If there is none, the name is refused.
	c.Name = cmp.Or(c.Name, last.Name, host)
	c.Zone = cmp.Or(c.Zone, last.Zone, c.Name)
	if c.Listen == "" {
		c.Listen = cmp.Or(last.Listen, defaultListen)
		c.Advertise = cmp.Or(c.Advertise, last.Advertise)
	}
	return c
}

// check refuses bad names and disks. A member may start with a broken disk, so
// only a new node's must be writable.
func (c Config) check(member bool) error {
	if err := cmp.Or(catalog.CheckName("node", c.Name), catalog.CheckName("zone", c.Zone)); err != nil {
		return err
	}
	if c.JournalDir != "" {
		if err := checkDirectory("the journal directory", c.JournalDir, !member); err != nil {
			return err
		}
	}
	seen := map[string]string{}
	for _, d := range c.disks() {
		if d.Size != 0 && d.Size < minDiskSize {
			return api.Errorf(api.Invalid, "the disk at %s is given %d bytes, and needs at least %d MiB\nGive its size a unit, as in %s:100G.",
				d.Path, d.Size, minDiskSize>>20, d.Path)
		}
		if err := checkDirectory("a disk", d.Path, !member); err != nil {
			return err
		}
		target := resolve(d.Path)
		if other, ok := seen[target]; ok {
			return api.Errorf(api.Invalid, "%s and %s are the same disk\nGive each --disk once.", other, d.Path)
		}
		seen[target] = d.Path
	}
	return nil
}

func (c Config) disks() []node.Disk {
	if len(c.Disks) == 0 {
		return []node.Disk{node.DefaultDisk(c.Dir)}
	}
	return c.namedDisks()
}

func (c Config) namedDisks() (disks []node.Disk) {
	for _, d := range c.Disks {
		disks = append(disks, node.Disk(d))
	}
	return disks
}
