package node

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/clock"
	"github.com/kelpie/kelpie/internal/consensus"
	"github.com/kelpie/kelpie/internal/disk"
	"github.com/kelpie/kelpie/internal/health"
	"github.com/kelpie/kelpie/internal/store"
	"github.com/kelpie/kelpie/internal/wire"
)

// Config describes a node and the host that it runs on.
type Config struct {
	Name string
	Zone string // It defaults to Name.
	Dir  string // Holds the node file. Only one node may use it at a time.

	Disks      []Disk // It defaults to DefaultDisk(Dir).
	JournalDir string // It defaults to the last one used, or else to each disk's own directory.
	// JournalSize and CacheSize are for each disk. See store.Config.
	JournalSize, CacheSize int64
	// CloneCache is the memory for the blocks that clones share. It defaults to
	// DefaultCloneCache.
	CloneCache int64

	Listener net.Listener // The node closes it, even if Start fails.
	Address  string       // Where other nodes should dial this one.
	// FindAddress is set if Address was only the host's best at the start. It is asked
	// now and then, with the address that the catalog has.
	FindAddress func(recorded string) FoundAddress
	// Listen and Advertise are only kept for Recall.
	Listen, Advertise string

	FS      disk.FS
	DiskFS  func(path string) disk.FS // If set, it replaces FS for the disks.
	Network wire.Network
	Clock   clock.Source       // It defaults to clock.System.
	Storage *consensus.Storage // The caller closes it, after the node.

	// NBDSocket and NBDAddress are what the node tells operators to connect to.
	NBDSocket, NBDAddress string
	NBDTLS                bool // NBDAddress asks for certificates.

	// Format is the newest that the node reads. A test sets it to be another release.
	Format catalog.Format

	// Troubles each return problems of the host, for status. They must not wait.
	Troubles []func() []health.Trouble

	Log *slog.Logger // It may be nil.
}

// DefaultCloneCache holds what a usual image reads as it boots.
const DefaultCloneCache = 128 << 20

// Disk is a directory to store objects in.
type Disk struct {
	Path string
	Size int64 // It defaults to the size of the file system.
}

// DefaultDisk returns the disk of a node that is given none.
func DefaultDisk(dir string) Disk { return Disk{Path: filepath.Join(dir, "data")} }

// refuse returns an error for the operator: the cause, and then what to do.
func refuse(format string, args ...any) error {
	return &catalog.Refusal{Cause: catalog.Invalid, Message: fmt.Sprintf(format, args...)}
}

func (c Config) withDefaults() Config {
	c.Zone = cmp.Or(c.Zone, c.Name)
	c.CloneCache = cmp.Or(c.CloneCache, DefaultCloneCache)
	c.Format = cmp.Or(c.Format, catalog.NewestFormat)
	c.Log = cmp.Or(c.Log, slog.New(slog.DiscardHandler))
	return c
}

func (c Config) disks() []Disk {
	if len(c.Disks) == 0 {
		return []Disk{DefaultDisk(c.Dir)}
	}
	return c.Disks
}

func (c Config) check() error {
	if c.Dir == "" || c.Address == "" || c.FS == nil || c.Network == nil || c.Storage == nil {
		return errors.New("node: Config needs Dir, Address, FS, Network and Storage")
	}
	return cmp.Or(catalog.CheckName("node", c.Name), catalog.CheckName("zone", c.Zone))
}

func (c Config) store(d Disk) store.Config {
	fs := c.FS
	if c.DiskFS != nil {
		fs = c.DiskFS(d.Path)
	}
	return store.Config{
		FS: fs, Dir: filepath.Clean(d.Path), Size: d.Size,
		JournalSize: c.JournalSize, CacheSize: c.CacheSize, Log: c.Log,
	}
}

// describe returns the node as the catalog should have it.
func (c Config) describe(publicKey []byte) catalog.Node {
	return catalog.Node{Name: c.Name, Zone: c.Zone, Address: c.Address, PublicKey: publicKey, Format: c.Format}
}
