package dev

import (
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"syscall"

	"github.com/kelpie/kelpie/api"
)

// DashboardPort is the first port that is tried for the dashboard, of dashboardPorts.
const (
	DashboardPort  = 7480
	dashboardPorts = 100
)

// claimDashboard turns port 0 of an address into a free one. No other dev cluster
// chooses that until the claim is closed, though the node has yet to listen on it.
func claimDashboard(address string) (claimed string, claim io.Closer, err error) {
	host, port, err := net.SplitHostPort(address)
	if number, _ := strconv.Atoi(port); err != nil || number != 0 {
		return address, io.NopCloser(nil), nil //nolint:nilerr // There is no dashboard, or the node has refused its address.
	}
	for port := DashboardPort; port < DashboardPort+dashboardPorts; port++ {
		// A socket in the abstract namespace needs no file, and goes with its process.
		claim, err := net.ListenPacket("unixgram", fmt.Sprint("@kelpie-dev-", port))
		if errors.Is(err, syscall.EADDRINUSE) {
			continue
		} else if err != nil {
			return "", nil, fmt.Errorf("cannot claim a port for the dashboard: %w", err)
		}
		address = net.JoinHostPort(host, strconv.Itoa(port))
		if l, err := net.Listen("tcp", address); err == nil {
			return address, claim, l.Close()
		}
		claim.Close()
	}
	return "", nil, api.Errorf(api.Failed, "the %d ports from %d on are all in use\nName one for the dashboard with --http.", dashboardPorts, DashboardPort)
}
