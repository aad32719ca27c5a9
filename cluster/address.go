package cluster

import (
	"net"
	"net/netip"
	"regexp"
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
