package cluster

import (
	"net"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/kelpie/kelpie/api"
)

const defaultListen = ":7420"

var hostPattern = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9._-]{0,251}[A-Za-z0-9])?$`)

// address is a host and a port. The host may be a name, or empty for all.
type address struct {
	host string
	port uint16
}

// parseAddress reads the value of a flag.
func parseAddress(flag, text string) (address, error) {
	host, portText, splitErr := net.SplitHostPort(text)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if splitErr != nil || portErr != nil || host != "" && !isHost(host) {
		return address{}, api.Errorf(api.Invalid, "%q is not a valid address for %s\n"+
			"Use HOST:PORT with a port up to 65535, and put an IPv6 host in brackets.", text, flag)
	}
	return address{host, uint16(port)}, nil
}

// parseAdvertised reads --advertise, whose port may be left out.
func parseAdvertised(text string) (address, error) {
	if host := strings.Trim(text, "[]"); isHost(host) {
		text = address{host: host}.String()
	}
	a, err := parseAddress("--advertise", text)
	if err == nil && a.unspecified() {
		err = api.Errorf(api.Invalid, "other nodes cannot dial %q\nGive --advertise one address of this host.", text)
	}
	return a, err
}

func isHost(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return hostPattern.MatchString(host) && strings.Trim(host, "0123456789.") != ""
}

func (a address) String() string { return net.JoinHostPort(a.host, strconv.Itoa(int(a.port))) }

func (a address) unspecified() bool {
	ip, _ := netip.ParseAddr(a.host)
	return a.host == "" || ip.IsUnspecified()
}

// hostAddress is an address of one of this host's interfaces.
type hostAddress struct {
	ip     netip.Addr
	routed bool // The default route leaves by its interface.
}

// hostAddresses lists those that another host could dial. It sends nothing.
func hostAddresses() ([]hostAddress, error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return nil, err
	}
	routes, _ := os.ReadFile("/proc/net/route") // Without it, no interface is preferred.
	var found []hostAddress
	for _, i := range interfaces {
		prefixes, err := i.Addrs()
		if err != nil || i.Flags&net.FlagRunning == 0 {
			continue
		}
		for _, p := range prefixes {
			if prefix, _ := netip.ParsePrefix(p.String()); prefix.Addr().IsGlobalUnicast() {
				routed := strings.Contains(string(routes), "\n"+i.Name+"\t00000000\t")
				found = append(found, hostAddress{prefix.Addr(), routed})
			}
		}
	}
	return found, nil
}

// chooseHost picks the address to advertise: the last one if the host still has
// it, or else the one that stands out. A host without a network has loopback.
func chooseHost(candidates []hostAddress, last string) (string, error) {
	if len(candidates) == 0 {
		return "127.0.0.1", nil
	}
	for _, prefer := range []func(hostAddress) bool{
		func(a hostAddress) bool { return a.ip.String() == last },
		func(a hostAddress) bool { return a.routed },
		func(a hostAddress) bool { return a.ip.Is4() },
	} {
		if slices.ContainsFunc(candidates, prefer) {
			candidates = slices.DeleteFunc(slices.Clone(candidates), func(a hostAddress) bool { return !prefer(a) })
		}
	}
	if len(candidates) == 1 {
		return candidates[0].ip.String(), nil
	}
	var list []string
	for _, a := range candidates {
		list = append(list, a.ip.String())
	}
	return "", api.Errorf(api.Invalid, "this host has several addresses: %s\n"+
		"Say with --advertise which one the other nodes should dial.", strings.Join(list, ", "))
}
