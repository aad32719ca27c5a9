package hypervisor

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/poll"
)

const (
	// unplugPatience is how long a guest has to let go of a disk.
	unplugPatience = time.Minute
	unplugEvery    = 100 * time.Millisecond
)

// Attachment is where a domain has, or had, an export.
type Attachment struct {
	Domain string `json:"domain"`
	Export string `json:"export"`
	Target string `json:"target"`
	// Live is about the running domain, and Persistent about its next start.
	Live       bool `json:"live"`
	Persistent bool `json:"persistent"`
}

// CheckUnattached refuses an export that the domain has already, or a volume that
// another domain of its host has: two guests would destroy one file system, even
// if they took turns at writing.
func (d *Domain) CheckUnattached(door Door, e Export) error {
	holders := []*Domain{d}
	if !e.ReadOnly {
		all, err := d.host.domains(0)
		if err != nil {
			return err
		}
		holders = append(holders, all...)
	}
	for _, holder := range holders {
		if disk := cmp.Or(door.find(holder.live, e.Name), door.find(holder.saved, e.Name)); disk != nil {
			return fmt.Errorf("%q is already attached to domain %q, as %s\nTo move it, first detach it with: kelpie volume detach",
				e.Name, holder.Name, disk.Target.Dev)
		}
	}
	return nil
}

// Attach adds an export to the domain, both now and for its next start. An empty
// target stands for the first virtio name that is free.
func (d *Domain) Attach(e Export, target string) (Attachment, error) {
	var taken []string
	for _, disk := range slices.Concat(disksOf(d.live), disksOf(d.saved)) {
		taken = append(taken, disk.Target.Dev)
	}
	if slices.Contains(taken, target) {
		return Attachment{}, fmt.Errorf("domain %q already has a disk %s\nLeave out --target, and a free name is chosen.", d.Name, target)
	}
	a := Attachment{d.Name, e.Name, cmp.Or(target, freeTarget(taken)), d.live != nil, d.saved != nil}
	disk, err := Disk(e, a.Target, d.host.Version)
	if err != nil {
		return a, err
	}
	var scope libvirt.DomainDeviceModifyFlags
	if a.Live {
		scope |= libvirt.DomainDeviceModifyLive
	}
	if a.Persistent {
		scope |= libvirt.DomainDeviceModifyConfig
	}
	if err := d.modify(d.host.DomainAttachDeviceFlags, disk, scope); err != nil {
		return a, fmt.Errorf("libvirt did not attach %q to domain %q: %w%s", e.Name, d.Name, err, advice(e, err))
	}
	return a, nil
}

// advice stands in for the node's own reason, which libvirt does not pass on.
func advice(e Export, err error) string {
	switch {
	case e.TLS:
		return "\nCheck that QEMU can read a certificate in qemu.conf's nbd_tls_x509_cert_dir, and that it is for this volume: kelpie client list"
	case strings.Contains(err.Error(), "Permission denied"):
		return "\nQEMU needs the socket's group (see kelpie serve --socket-group), a way into its directory, and under AppArmor a rule for it."
	}
	return ""
}

// freeTarget counts as Linux does: vda to vdz, and then vdaa.
func freeTarget(taken []string) string {
	for n := 1; ; n++ {
		letters := ""
		for rest := n; rest > 0; rest = (rest - 1) / 26 {
			letters = string(rune('a'+(rest-1)%26)) + letters
		}
		if !slices.Contains(taken, "vd"+letters) {
			return "vd" + letters
		}
	}
}

// Detach takes an export from the domain, and returns once QEMU has closed it.
func (d *Domain) Detach(ctx context.Context, door Door, export string) (Attachment, error) {
	live, saved := door.find(d.live, export), door.find(d.saved, export)
	if live == nil && saved == nil {
		return Attachment{}, fmt.Errorf("domain %q has no disk that is %q on this node\nSee its disks with: virsh domblklist", d.Name, export)
	}
	a := Attachment{d.Name, export, cmp.Or(live, saved).Target.Dev, live != nil, saved != nil}
	var err error
	if a.Live {
		if err = d.modify(d.host.DomainDetachDeviceFlags, live, libvirt.DomainDeviceModifyLive); err == nil {
			err = d.awaitUnplugged(ctx, door, export)
		}
	}
	if a.Persistent && err == nil {
		err = d.modify(d.host.DomainDetachDeviceFlags, saved, libvirt.DomainDeviceModifyConfig)
	}
	if err != nil {
		return a, fmt.Errorf("libvirt did not detach %q from domain %q: %w", export, d.Name, err)
	}
	return a, nil
}

// awaitUnplugged is needed because libvirt only asks the guest, and reports
// success if no answer has come within a few seconds.
func (d *Domain) awaitUnplugged(ctx context.Context, door Door, export string) error {
	ctx, cancel := context.WithTimeout(ctx, unplugPatience)
	defer cancel()
	for {
		now, err := d.host.describe(d.ref)
		if err != nil || door.find(now.live, export) == nil {
			return err
		}
		if !poll.Sleep(ctx, unplugEvery) {
			return fmt.Errorf("the guest has not let go of it, though it may yet\nCheck that domain %q runs, and repeat the command.", d.Name)
		}
	}
}

func (d *Domain) modify(call func(libvirt.Domain, string, uint32) error, disk *libvirtxml.DomainDisk, scope libvirt.DomainDeviceModifyFlags) error {
	text, err := disk.Marshal()
	if err != nil {
		return err
	}
	return call(d.ref, text, uint32(scope))
}
