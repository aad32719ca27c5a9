package hypervisor

import (
	"fmt"
	"net"
	"regexp"
	"strconv"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/pki"
)

// reconnectSeconds is how long QEMU holds requests while it reconnects: time
// for a node to restart. After that the domain pauses.
const reconnectSeconds = 120

// targetPattern is what libvirt's schema allows as the name of a disk.
var targetPattern = regexp.MustCompile(`^(vd|sd|hd|xvd)[a-z]+$`)

// buses has the bus that a disk's name implies, by its first two letters.
var buses = map[string]string{"vd": "virtio", "sd": "scsi", "hd": "ide", "xv": "xen"}

// Export is a volume or a snapshot, and the way to a node that serves it.
type Export struct {
	Name     string // VOLUME or VOLUME@SNAPSHOT.
	ReadOnly bool
	// Socket is the path of a node's NBD socket. If it is empty, the way is
	// TCP to Address, which is HOST:PORT.
	Socket  string
	Address string
	TLS     bool
}

// CheckTarget fails unless a domain can have a disk of that name.
func CheckTarget(target string) error {
	if !targetPattern.MatchString(target) {
		return fmt.Errorf("%q is not a disk's name\nUse one like vda or vdb.", target)
	}
	return nil
}

// Disk describes an export to that version of libvirt, as the disk named target.
// An error pauses the domain, so that the guest never sees it.
func Disk(e Export, target string, v Version) (*libvirtxml.DomainDisk, error) {
	if err := CheckTarget(target); err != nil {
		return nil, err
	}
	source, err := e.source(v)
	if err != nil {
		return nil, err
	}
	disk := &libvirtxml.DomainDisk{
		Device: "disk",
		Driver: &libvirtxml.DomainDiskDriver{
			Name: "qemu", Type: "raw", Cache: "none", Discard: "unmap", ErrorPolicy: "stop", RErrorPolicy: "stop",
		},
		Source: &libvirtxml.DomainDiskSource{Network: source},
		Target: &libvirtxml.DomainDiskTarget{Dev: target, Bus: buses[target[:2]]},
	}
	if e.ReadOnly {
		disk.ReadOnly, disk.Driver.Discard = &libvirtxml.DomainDiskReadOnly{}, ""
	}
	return disk, nil
}

func (e Export) source(v Version) (*libvirtxml.DomainDiskSourceNetwork, error) {
	source := &libvirtxml.DomainDiskSourceNetwork{Protocol: "nbd", Name: e.Name}
	if v.Reconnects() {
		source.Reconnect = &libvirtxml.DomainDiskSourceNetworkReconnect{Delay: strconv.Itoa(reconnectSeconds)}
	}
	if e.Socket != "" {
		source.Hosts = []libvirtxml.DomainDiskSourceHost{{Transport: "unix", Socket: e.Socket}}
		return source, nil
	}
	host, port, err := net.SplitHostPort(e.Address)
	if err != nil {
		return nil, err
	}
	source.Hosts = []libvirtxml.DomainDiskSourceHost{{Name: host, Port: port}}
	if e.TLS {
		if v != 0 && v < tlsVersion {
			return nil, fmt.Errorf("libvirt %v cannot use NBD over TLS\nUse the node's socket, or libvirt %v or later.", v, tlsVersion)
		}
		source.TLS = "yes"
		if v >= tlsHostnameVersion {
			source.TLSHostname = pki.ServerName
		}
	}
	return source, nil
}
