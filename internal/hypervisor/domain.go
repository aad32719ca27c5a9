package hypervisor

import (
	"fmt"
	"net"
	"os"
	"slices"

	"github.com/digitalocean/go-libvirt"
	"libvirt.org/go/libvirtxml"
)

// Door is the ways into one node, which tell its disks from all others.
type Door struct {
	Socket  string
	Address string // Empty unless the node serves NBD over TCP.
}

// export returns the name of the export that a disk reaches through the door, or "".
func (door Door) export(disk libvirtxml.DomainDisk) string {
	if disk.Source == nil || disk.Source.Network == nil || disk.Source.Network.Protocol != "nbd" {
		return ""
	}
	for _, host := range disk.Source.Network.Hosts {
		if host.Transport == "unix" && samePath(host.Socket, door.Socket) || net.JoinHostPort(host.Name, host.Port) == door.Address {
			return disk.Source.Network.Name
		}
	}
	return ""
}

// samePath sees through links, where the file exists.
func samePath(a, b string) bool {
	first, _ := os.Stat(a)
	second, _ := os.Stat(b)
	return a == b || os.SameFile(first, second)
}

// Domain is a domain, with its descriptions as of when it was looked up.
type Domain struct {
	Name string
	host *Host
	ref  libvirt.Domain
	// live is nil unless it runs, and saved is nil unless it is persistent.
	live, saved *libvirtxml.Domain
}

// Domain looks up a domain by its name.
func (h *Host) Domain(name string) (*Domain, error) {
	ref, err := h.DomainLookupByName(name)
	if libvirt.IsNotFound(err) {
		return nil, fmt.Errorf("there is no domain %q at %s\nSee: virsh --connect '%[2]s' list --all", name, h.URI)
	} else if err != nil {
		return nil, err
	}
	return h.describe(ref)
}

// domains returns those that match the flags. One that goes meanwhile is left out.
func (h *Host) domains(flags libvirt.ConnectListAllDomainsFlags) ([]*Domain, error) {
	refs, _, err := h.ConnectListAllDomains(1, flags)
	if err != nil {
		return nil, err
	}
	var all []*Domain
	for _, ref := range refs {
		if d, err := h.describe(ref); err == nil {
			all = append(all, d)
		} else if !libvirt.IsNotFound(err) {
			return nil, err
		}
	}
	return all, nil
}

func (h *Host) describe(ref libvirt.Domain) (*Domain, error) {
	d := &Domain{Name: ref.Name, host: h, ref: ref}
	now, err := d.description(0)
	if err != nil {
		return nil, err
	}
	if now.ID == nil || *now.ID < 0 {
		d.saved = now
		return d, nil
	}
	d.live = now
	persistent, err := h.DomainIsPersistent(ref)
	if err == nil && persistent != 0 {
		d.saved, err = d.description(libvirt.DomainXMLInactive)
	}
	return d, err
}

func (d *Domain) description(flags libvirt.DomainXMLFlags) (*libvirtxml.Domain, error) {
	text, err := d.host.DomainGetXMLDesc(d.ref, flags)
	if err != nil {
		return nil, err
	}
	var description libvirtxml.Domain
	if err := description.Unmarshal(text); err != nil {
		return nil, fmt.Errorf("cannot read the XML of domain %q: %w", d.Name, err)
	}
	return &description, nil
}

// disksOf returns the disks in a description, which may be nil.
func disksOf(description *libvirtxml.Domain) []libvirtxml.DomainDisk {
	if description == nil || description.Devices == nil {
		return nil
	}
	return description.Devices.Disks
}

// find returns the disk in a description that is this export, or nil.
func (door Door) find(description *libvirtxml.Domain, export string) *libvirtxml.DomainDisk {
	disks := disksOf(description)
	if i := slices.IndexFunc(disks, func(disk libvirtxml.DomainDisk) bool { return door.export(disk) == export }); i >= 0 {
		return &disks[i]
	}
	return nil
}

// condition is what a domain is doing, as far as Kelpie cares.
type condition int

const (
	running condition = iota
	faulted           // It paused because a request to a disk failed.
	stopped           // It is off, or paused for any other reason.
)

func (d *Domain) condition() (condition, error) {
	state, reason, err := d.host.DomainGetState(d.ref, 0)
	switch {
	case err != nil:
		return stopped, err
	case libvirt.DomainState(state) == libvirt.DomainRunning:
		return running, nil
	case libvirt.DomainState(state) == libvirt.DomainPaused && libvirt.DomainPausedReason(reason) == libvirt.DomainPausedIoerror:
		return faulted, nil
	}
	return stopped, nil
}

// busy reports whether libvirt is migrating, saving or dumping the domain. It
// then decides by itself when the domain runs.
func (d *Domain) busy() (bool, error) {
	kind, fields, err := d.host.DomainGetJobStats(d.ref, 0)
	backup := slices.ContainsFunc(fields, func(p libvirt.TypedParam) bool {
		return p.Field == libvirt.DomainJobOperationStr && p.Value.I == int32(libvirt.DomainJobOperationStrBackup)
	})
	return libvirt.DomainJobType(kind) != libvirt.DomainJobNone && !backup, err
}
