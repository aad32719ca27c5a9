package cluster

import (
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/node"
)

const loopback = "127.0.0.1"

// addressFinder finds the address of a node that listens on all, and was told none
// to advertise.
type addressFinder struct {
	// usual is the host that the node had before this start. It is preferred even when
	// it comes late, after the node has made do with another network.
	usual string
	port  uint16
}

// find implements node.Config.FindAddress.
func (f addressFinder) find(recorded string) node.FoundAddress {
	last := hostOf(recorded)
	own, _ := net.InterfaceAddrs() // Without the list, the recorded address stays.
	has := func(host string) bool {
		return slices.ContainsFunc(own, func(a net.Addr) bool { return strings.HasPrefix(a.String(), host+"/") })
	}
	found := node.FoundAddress{Best: recorded, Lacking: worthKeeping(last) && !has(last)}
	// These spare a host with hundreds of guests' interfaces a look at each.
	for _, host := range []string{f.usual, last} {
		if worthKeeping(host) && has(host) {
			found.Best = address{host, f.port}.String()
			return found
		}
	}
	if host, err := findHost(last); err == nil {
		found.Best = address{host, f.port}.String()
	}
	return found
}

func hostOf(address string) string {
	host, _, _ := net.SplitHostPort(address) // It is empty before the first start.
	return host
}

// worthKeeping reports whether host is an IP address that other hosts may have dialled.
func worthKeeping(host string) bool {
	ip, _ := netip.ParseAddr(host)
	return ip.IsGlobalUnicast()
}

// findHost returns the host to advertise. It stays with the last one unless the host
// has another that stands out.
func findHost(last string) (string, error) {
	candidates, err := hostAddresses()
	if err != nil {
		return "", api.Errorf(api.Invalid, "cannot list this host's addresses: %v\nName one with --advertise.", err)
	}
	return chooseHost(candidates, last)
}

// hostAddress is an address of one of this host's interfaces.
type hostAddress struct {
	prefix netip.Prefix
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
		routed := strings.Contains(string(routes), "\n"+i.Name+"\t00000000\t")
		for _, p := range prefixes {
			prefix, _ := netip.ParsePrefix(p.String())
			if prefix.Addr().IsGlobalUnicast() {
				found = append(found, hostAddress{prefix, routed})
			}
		}
	}
	return found, nil
}

// chooseHost picks the address to advertise: the last one if the host still has it,
// or else the one that stands out. If none does, a last one that was of use is kept,
// since the network may be yet to come up. A host that never had one has loopback.
func chooseHost(candidates []hostAddress, last string) (string, error) {
	lastIP, _ := netip.ParseAddr(last)
	for _, prefer := range []func(hostAddress) bool{
		func(a hostAddress) bool { return a.prefix.Addr() == lastIP },
		func(a hostAddress) bool { return a.prefix.Contains(lastIP) },
		func(a hostAddress) bool { return a.routed },
		func(a hostAddress) bool { return a.prefix.Addr().Is4() },
	} {
		if slices.ContainsFunc(candidates, prefer) {
			candidates = slices.DeleteFunc(slices.Clone(candidates), func(a hostAddress) bool { return !prefer(a) })
		}
	}
	switch {
	case len(candidates) == 1:
		return candidates[0].prefix.Addr().String(), nil
	case worthKeeping(last):
		return last, nil
	case len(candidates) == 0:
		return loopback, nil
	}
	var list []string
	for _, a := range candidates {
		list = append(list, a.prefix.Addr().String())
	}
	return "", api.Errorf(api.Invalid, "this host has several addresses: %s\n"+
		"Say with --advertise which one the other nodes should dial.", strings.Join(list, ", "))
}
