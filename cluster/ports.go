package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/api"
	"github.com/kelpie/kelpie/internal/node"
	"github.com/kelpie/kelpie/internal/wire"
)

// A client that has vanished holds its volume until its connection ends. These
// end it after deadClient, whether it was idle or being sent a reply.
const (
	deadClient    = 10 * time.Second
	probeInterval = 2 * time.Second
)

// peerPort is where a node serves the other nodes.
type peerPort struct {
	net.Listener
	bound      address
	advertised address
}

func listenForPeers(c Config, last node.Labels) (*peerPort, error) {
	bound, err := parseAddress("--listen", c.Listen)
	if err != nil {
		return nil, err
	}
	advertised, err := advertisement(c.Advertise, bound, last)
	if err != nil {
		return nil, err
	}
	var l net.Listener
	if before, err := parseAddress("", last.Listen); err == nil && bound.port == 0 {
		l, _ = wire.TCP{}.Listen(address{bound.host, before.port}.String()) // If it is taken, any will do.
	}
	if l == nil {
		if l, err = (wire.TCP{}).Listen(bound.String()); err != nil {
			return nil, listenError("--listen", c.Listen, err)
		}
	}
	bound.port = l.Addr().(*net.TCPAddr).AddrPort().Port()
	advertised.port = cmp.Or(advertised.port, bound.port)
	return &peerPort{l, bound, advertised}, nil
}

// advertisement returns where other nodes should dial. Port 0 is the bound one.
func advertisement(given string, bound address, last node.Labels) (address, error) {
	if given != "" {
		return parseAdvertised(given)
	}
	if !bound.unspecified() {
		return address{host: bound.host}, nil
	}
	candidates, err := hostAddresses()
	if err != nil {
		return address{}, api.Errorf(api.Invalid, "cannot list this host's addresses: %v\nName one with --advertise.", err)
	}
	lastHost, _, _ := net.SplitHostPort(last.Address)
	host, err := chooseHost(candidates, lastHost)
	return address{host: host}, err
}

func listenForClients(c Config) (net.Listener, error) {
	if c.NBDTLS && (c.NBD == "" || c.NBDInsecure) {
		return nil, api.Errorf(api.Invalid, "--nbd-tls needs --nbd HOST:PORT, and cannot go with --nbd-insecure")
	}
	if _, err := parseAddress("--nbd", c.NBD); err != nil {
		return nil, err
	}
	resolved, err := net.ResolveTCPAddr("tcp", c.NBD)
	if err != nil {
		return nil, listenError("--nbd", c.NBD, err)
	}
	if !resolved.IP.IsLoopback() && !c.NBDTLS && !c.NBDInsecure {
		return nil, api.Errorf(api.Invalid, "%s is not a loopback address, so anyone could read and write every volume there\n"+
			"Add --nbd-tls, or use 127.0.0.1, or add --nbd-insecure if the network is trusted.", c.NBD)
	}
	config := net.ListenConfig{
		KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: probeInterval, Interval: probeInterval},
		Control: control(func(fd int) error {
			return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(deadClient.Milliseconds()))
		}),
	}
	config.SetMultipathTCP(false) // Not every kernel has the user timeout for it.
	l, err := config.Listen(context.Background(), "tcp", resolved.String())
	if err != nil {
		return nil, listenError("--nbd", c.NBD, err)
	}
	return l, nil
}

// control returns a hook that runs set on a socket before it is bound.
func control(set func(fd int) error) func(string, string, syscall.RawConn) error {
	return func(_, _ string, conn syscall.RawConn) error {
		var refused error
		err := conn.Control(func(fd uintptr) { refused = set(int(fd)) })
		return errors.Join(err, refused)
	}
}

func listenError(flag, address string, err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	advice := "Give " + flag + " an address of this host."
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		advice = "Stop what is using the port, or give " + flag + " another."
	case errors.Is(err, unix.EACCES):
		advice = "Give " + flag + " a port above 1023."
	}
	return fmt.Errorf("cannot listen on %s: %w\n%s", address, err, advice)
}
