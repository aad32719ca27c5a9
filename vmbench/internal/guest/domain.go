package guest

import (
	"net/netip"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"libvirt.org/go/libvirtxml"

	"github.com/kelpie/kelpie/internal/hypervisor"
)

// The signs that a guest is ready.
const (
	Ping    = "ping"    // It has sent an ICMP echo request.
	Console = "console" // It has printed something on its first serial port.
	Agent   = "agent"   // QEMU's guest agent answers.
)

// Spec describes a VM.
type Spec struct {
	Name   string
	Memory int64
	CPUs   int
	Disk   *libvirtxml.DomainDisk
	// Ready is one of the signs. Console needs Pattern.
	Ready   string
	Pattern *regexp.Regexp
	// Agent gives the guest a channel for its agent, whatever the sign.
	Agent bool
	// Work is a directory on this host, for the agent's socket.
	Work string
}

// describe returns a domain whose serial port connects to console. If link is valid,
// it has a network card whose frames go there.
func (s Spec) describe(h *Host, console, link netip.AddrPort) (string, error) {
	d := libvirtxml.Domain{
		Type: "qemu", Name: s.Name,
		Memory:   &libvirtxml.DomainMemory{Value: uint(s.Memory), Unit: "bytes"},
		VCPU:     &libvirtxml.DomainVCPU{Value: uint(s.CPUs)},
		OS:       &libvirtxml.DomainOS{Type: &libvirtxml.DomainOSType{Type: "hvm"}},
		Features: &libvirtxml.DomainFeatureList{ACPI: &libvirtxml.DomainFeature{}, APIC: &libvirtxml.DomainFeatureAPIC{}},
		// AppArmor and SELinux would keep QEMU from a node's socket.
		SecLabel: []libvirtxml.DomainSecLabel{{Type: "none"}},
		Devices: &libvirtxml.DomainDeviceList{
			Disks:       []libvirtxml.DomainDisk{*s.Disk},
			Serials:     []libvirtxml.DomainSerial{serialPort(console)},
			Controllers: []libvirtxml.DomainController{{Type: "usb", Model: "none"}},
			MemBalloon:  &libvirtxml.DomainMemBalloon{Model: "none"},
			// Some boot loaders reset a machine that has no display.
			Videos: []libvirtxml.DomainVideo{{Model: libvirtxml.DomainVideoModel{Type: "vga"}}},
		},
	}
	if h.KVM {
		d.Type, d.CPU = "kvm", &libvirtxml.DomainCPU{Mode: "host-passthrough"}
	}
	if link.IsValid() {
		d.Devices.Interfaces = []libvirtxml.DomainInterface{card(link)}
	}
	if s.Agent || s.Ready == Agent {
		d.Devices.Channels = []libvirtxml.DomainChannel{s.agentChannel(h)}
	}
	text, err := d.Marshal()
	// Port 0 lets the kernel choose. libvirt wants it said, and libvirtxml leaves it out.
	return strings.Replace(text, "<local ", `<local port="0" `, 1), err
}

func (s Spec) agentChannel(h *Host) libvirtxml.DomainChannel {
	socket := &libvirtxml.DomainChardevSourceUNIX{Mode: "bind"}
	if h.session {
		// libvirt would choose one deep in the user's home, which is soon too long for a socket.
		socket.Path = filepath.Join(s.Work, s.Name+".agent")
	}
	return libvirtxml.DomainChannel{
		Source: &libvirtxml.DomainChardevSource{UNIX: socket},
		Target: &libvirtxml.DomainChannelTarget{VirtIO: &libvirtxml.DomainChannelTargetVirtIO{Name: hypervisor.AgentChannel}},
	}
}

// serialPort connects before the guest runs, so that nothing it prints is lost.
func serialPort(to netip.AddrPort) libvirtxml.DomainSerial {
	return libvirtxml.DomainSerial{Source: &libvirtxml.DomainChardevSource{TCP: &libvirtxml.DomainChardevSourceTCP{
		Mode: "connect", Host: to.Addr().String(), Service: strconv.Itoa(int(to.Port())), TLS: "no",
	}}}
}

// card sends each frame as a datagram, which needs no bridge and reaches no network.
func card(to netip.AddrPort) libvirtxml.DomainInterface {
	from := netip.IPv4Unspecified()
	if to.Addr().IsLoopback() {
		from = to.Addr()
	}
	return libvirtxml.DomainInterface{
		Model: &libvirtxml.DomainInterfaceModel{Type: "virtio"},
		ROM:   &libvirtxml.DomainROM{Enabled: "no"},
		Source: &libvirtxml.DomainInterfaceSource{UDP: &libvirtxml.DomainInterfaceSourceUDP{
			Address: to.Addr().String(), Port: uint(to.Port()),
			Local: &libvirtxml.DomainInterfaceSourceLocal{Address: from.String()},
		}},
	}
}
