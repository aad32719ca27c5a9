package hypervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// AgentChannel names the port that QEMU's guest agent listens on.
	AgentChannel = "org.qemu.guest_agent.0"
	// thawPatience is time for libvirtd to restart, or the agent to come back.
	thawPatience = time.Minute
	thawEvery    = 500 * time.Millisecond
)

// Volumes returns the volumes that the domain reaches through the door, and the
// targets of the other disks that it can write.
func (d *Domain) Volumes(door Door) (volumes, others []string) {
	for _, disk := range disksOf(cmp.Or(d.live, d.saved)) {
		switch export := door.export(disk); {
		case export == "" && disk.ReadOnly == nil:
			others = append(others, disk.Target.Dev)
		case export != "" && !strings.Contains(export, "@") && !slices.Contains(volumes, export):
			volumes = append(volumes, export)
		}
	}
	return volumes, others
}

// Active reports whether the domain has a QEMU.
func (d *Domain) Active() bool { return d.live != nil }

// CanFreeze reports whether the guest runs, with an agent that libvirt can reach.
func (d *Domain) CanFreeze() (bool, error) {
	now, err := d.condition()
	return now == running && d.live != nil && slices.ContainsFunc(d.live.Devices.Channels, func(c libvirtxml.DomainChannel) bool {
		return c.Target != nil && c.Target.VirtIO != nil && c.Target.VirtIO.Name == AgentChannel && c.Target.VirtIO.State == "connected"
	}), err
}

// WhileFrozen runs f with the guest's file systems written out and frozen. It
// thaws them whatever else happens, so the caller must not let a signal end the process.
func (d *Domain) WhileFrozen(f func() error) (err error) {
	_, err = d.host.DomainFsfreeze(d.ref, nil, 0)
	if err != nil {
		refused := strings.Contains(err.Error(), "has been disabled")
		err = fmt.Errorf("the agent of domain %q did not freeze it: %w\nWith --no-freeze, snapshots are taken all the same.", d.Name, err)
		// A frozen agent refuses so, and that freeze is someone else's to end. After
		// any other failure, such as a timeout, the guest may freeze yet.
		if refused {
			return err
		}
	}
	defer func() { err = errors.Join(err, d.thaw()) }()
	if err != nil {
		return err
	}
	return f()
}

func (d *Domain) thaw() error {
	_, err := d.host.DomainFsthaw(d.ref, nil, 0)
	ctx, cancel := context.WithTimeout(context.Background(), thawPatience)
	defer cancel()
	for err != nil && poll.Sleep(ctx, thawEvery) {
		var host *Host
		if host, err = Connect(ctx, d.host.URI); err == nil {
			err = host.thaw(d)
			host.Close()
		}
	}
	if err != nil {
		return fmt.Errorf("domain %q may still be frozen: %w\nThaw it with: virsh domfsthaw", d.Name, err)
	}
	return nil
}

// thaw has nothing to do for a domain that is off.
func (h *Host) thaw(d *Domain) error {
	active, err := h.DomainIsActive(d.ref)
	if err == nil && active != 0 {
		_, err = h.DomainFsthaw(d.ref, nil, 0)
	}
	return err
}
