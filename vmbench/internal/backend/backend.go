// Package backend makes and removes a fleet's disks, on each kind of storage that
// a run compares. It removes only what it made, each by its whole name.
package backend

import (
	"context"
	"errors"
	"time"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/api"
)

// The back ends.
const (
	Thin  = "thin"  // Clones in Kelpie.
	Full  = "full"  // Whole copies in Kelpie.
	Qcow2 = "qcow2" // Overlays on a local file.
	RBD   = "rbd"   // Clones in Ceph.
)

// Names lists the back ends.
var Names = []string{Thin, Full, Qcow2, RBD}

// IsKelpie reports whether a back end's disks are volumes.
func IsKelpie(name string) bool { return name == Thin || name == Full }

const (
	// removePatience outlasts both the 10 s that Kelpie keeps a volume for a client
	// that broke off, and the 30 s that Ceph keeps an image.
	removePatience = 45 * time.Second
	removeRetry    = 250 * time.Millisecond
)

// Config says what disks start as, and where they are kept.
type Config struct {
	Client api.Client
	// Image is what each disk starts as. If it is nil, disks are empty.
	Image *api.SnapshotName
	Size  int64
	// Socket is an NBD socket of Kelpie's on this host.
	Socket string
	// Cold gives Kelpie a copy of the image that no gateway has cached.
	Cold bool
	// Work is a directory that is the run's own.
	Work                 string
	CephConfig, CephPool string
}

// driver is one kind of storage.
type driver interface {
	// prepare makes base, a copy of the image, if the disks need one.
	prepare(ctx context.Context) error
	// discard removes base. Like remove, it succeeds if there is nothing.
	discard(ctx context.Context) error
	// create makes a disk, and returns the bytes that it copied.
	create(ctx context.Context, disk string) (int64, error)
	remove(ctx context.Context, disk string) error
	// attach points an element that describes a Kelpie volume at the disk.
	attach(disk string, element *libvirtxml.DomainDisk)
	// blockdev describes the disk to QEMU, or is nil if Kelpie serves it.
	blockdev(disk string) map[string]any
}

// refused is a failure to make something after which nothing is left. If the name
// is in use, it is another's.
type refused struct{ error }

func (r refused) Unwrap() error { return r.error }

func isRefusal(err error) bool { return errors.As(err, new(refused)) }

// Backend is one kind of storage, ready to make disks.
type Backend struct {
	Name   string
	config Config
	base   string
	driver driver
}

// Open readies a back end. Its copy of the image, if it needs one, is named base.
func Open(ctx context.Context, name, base string, c Config) (*Backend, error) {
	b := &Backend{Name: name, config: c, base: base}
	switch name {
	case Qcow2:
		b.driver = &overlays{c, base}
	case RBD:
		b.driver = &ceph{c, base}
	default:
		b.driver = &volumes{Config: c, base: base, flatten: name == Full}
	}
	if c.Image == nil {
		return b, nil
	}
	switch err := b.driver.prepare(ctx); {
	case err == nil:
		return b, nil
	case isRefusal(err):
		return nil, err
	default:
		return nil, errors.Join(err, b.Close())
	}
}

// Close removes the copy of the image. The disks must be gone.
func (b *Backend) Close() error {
	if b.config.Image == nil {
		return nil
	}
	if err := persist(time.Now().Add(removePatience), b.driver.discard); err != nil {
		return leftBehind(b.Name, []string{b.base}, err)
	}
	return nil
}

// persist tries to remove something until giveUp. Nothing interrupts it.
func persist(giveUp time.Time, remove func(context.Context) error) error {
	for {
		err := remove(context.Background())
		if err == nil || time.Now().After(giveUp) {
			return err
		}
		time.Sleep(removeRetry)
	}
}
