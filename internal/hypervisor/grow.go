package hypervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/poll"
)

// QEMU needs about three requests to reconnect. The pauses between them double,
// and come to 20 s.
const (
	growAttempts = 11
	firstPause   = 10 * time.Millisecond
)

var errNotRunning = errors.New("it is not running")

// Users returns the active domains that have an export.
func (h *Host) Users(door Door, export string) ([]*Domain, error) {
	all, err := h.domains(libvirt.ConnectListDomainsActive)
	var users []*Domain
	for _, d := range all {
		if door.find(d.live, export) != nil {
			users = append(users, d)
		}
	}
	return users, err
}

// UUID is also on the command line of the domain's QEMU.
func (d *Domain) UUID() string { return cmp.Or(d.live, d.saved).UUID }

// Grow shows the guest of one of an export's Users that it now has size bytes,
// and returns the disk's target.
//
// NBD tells a size only to a client that connects. So hangUp must end QEMU's
// connection, which it is asked to do while the domain is paused and has no
// request in flight. The domain is left running, even if ctx ends.
func (d *Domain) Grow(ctx context.Context, door Door, export string, size int64, hangUp func() error) (string, error) {
	disk := door.find(d.live, export)
	target := disk.Target.Dev
	if d.host.socket == nil {
		return target, errors.New("it is on another host, and the command must be run there")
	}
	if disk.Encryption != nil || disk.Source.Encryption != nil {
		overhead, err := luksOverhead(ctx, door.Socket, export)
		if err != nil {
			return target, err
		}
		size -= overhead
	}
	_, capacity, _, err := d.host.DomainGetBlockInfo(d.ref, target, 0)
	if err != nil || int64(capacity) >= size {
		return target, err
	}
	if err := cmp.Or(checkReconnects(disk), d.checkIdle()); err != nil {
		return target, err
	}
	if err := d.whilePaused(hangUp); err != nil {
		return target, err
	}
	for attempt := range growAttempts {
		// Pausing flushes every disk, which has even the QEMU of an idle guest
		// reconnect. The guest hears nothing of a flush that fails.
		if err := d.whilePaused(func() error { return nil }); err != nil {
			return target, err
		}
		err = d.host.DomainBlockResize(d.ref, target, uint64(size), libvirt.DomainBlockResizeBytes)
		if err == nil || !poll.Sleep(ctx, firstPause<<attempt) {
			break
		}
	}
	return target, errors.Join(err, d.resumeIfFaulted())
}

// checkReconnects refuses a disk whose guest could notice a broken connection.
func checkReconnects(disk *libvirtxml.DomainDisk) error {
	driver := cmp.Or(disk.Driver, &libvirtxml.DomainDiskDriver{})
	switch {
	case disk.Source.Network.Hosts[0].Transport != "unix":
		return errors.New("its disk is on TCP, where the node cannot tell its QEMU from other clients")
	case driver.Type != "raw" || disk.Source.Slices != nil:
		return errors.New("its disk is not simply the whole volume")
	case driver.ErrorPolicy != "stop" || cmp.Or(driver.RErrorPolicy, "stop") != "stop":
		return errors.New("its disk lacks error_policy='stop', so the guest could get an I/O error while QEMU reconnects")
	}
	return nil
}

// checkIdle refuses even a domain that a disk has paused: it may have to stay so.
func (d *Domain) checkIdle() error {
	if now, err := d.condition(); now != running {
		return cmp.Or(err, errNotRunning)
	}
	busy, err := d.busy()
	if busy {
		return errors.New("it is being migrated or saved")
	}
	return err
}

// whilePaused leaves a domain running, unless it was not meant to run.
func (d *Domain) whilePaused(f func() error) error {
	switch now, err := d.condition(); {
	case err != nil:
		return err
	case now == stopped:
		return errNotRunning
	}
	if err := d.host.DomainSuspend(d.ref); err != nil {
		return err
	}
	return errors.Join(f(), d.resume())
}

// resume does not mind that someone else was quicker.
func (d *Domain) resume() error {
	err := d.host.DomainResume(d.ref)
	if err == nil {
		return nil
	}
	if now, _ := d.condition(); now != stopped {
		return nil
	}
	return fmt.Errorf("it may be left paused: %w", err)
}

func (d *Domain) resumeIfFaulted() error {
	now, err := d.condition()
	if now == faulted {
		return d.resume()
	}
	return err
}
