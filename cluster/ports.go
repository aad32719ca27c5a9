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
	// findAddress is nil if the operator has named the address.
	findAddress func(recorded string) node.FoundAddress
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
	p := &peerPort{Listener: l, bound: bound, advertised: advertised}
	if c.Advertise == "" && bound.unspecified() {
		p.findAddress = addressFinder{hostOf(last.Address), bound.port}.find
	}
	return p, nil
}

// advertisement returns where other nodes should dial. Port 0 is the bound one.
func advertisement(given string, bound address, last node.Labels) (address, error) {
	if given != "" {
		return parseAdvertised(given)
	}
	if !bound.unspecified() {
		return address{host: bound.host}, nil
	}
	host, err := findHost(hostOf(last.Address))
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
