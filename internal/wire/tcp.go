package wire

import (
	"context"
	"errors"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The kernel drops a connection whose peer has vanished, or has taken nothing
// for this long. That frees the serving side, which sends no pings.
const (
	keepAliveInterval = 10 * time.Second
	userTimeout       = 30 * time.Second
)

// Network makes connections. It is TCP, or the simulator's.
type Network interface {
	Listen(addr string) (net.Listener, error)
	Dial(ctx context.Context, addr string) (net.Conn, error)
	// DialClamped is Dial for a connection whose segments, both ways, are at most mss bytes.
	DialClamped(ctx context.Context, addr string, mss int) (net.Conn, error)
}

// TCP is the real network.
type TCP struct{}

// Listen listens on a host and port. Its connections inherit its options.
func (TCP) Listen(addr string) (net.Listener, error) {
	config := net.ListenConfig{KeepAliveConfig: keepAlive(), Control: setUserTimeout}
	config.SetMultipathTCP(false) // Not every kernel has the user timeout for it.
	return config.Listen(context.Background(), "tcp", addr)
}

// Dial connects to a host and port.
func (TCP) Dial(ctx context.Context, addr string) (net.Conn, error) {
	dialer := net.Dialer{KeepAliveConfig: keepAlive(), Control: setUserTimeout}
	return dialer.DialContext(ctx, "tcp", addr)
}

// DialClamped announces mss in its SYN, so the peer keeps to it too.
func (TCP) DialClamped(ctx context.Context, addr string, mss int) (net.Conn, error) {
	control := func(network, addr string, conn syscall.RawConn) error {
		return errors.Join(setUserTimeout(network, addr, conn), setOption(conn, unix.TCP_MAXSEG, mss))
	}
	dialer := net.Dialer{KeepAliveConfig: keepAlive(), Control: control}
	return dialer.DialContext(ctx, "tcp", addr)
}

func keepAlive() net.KeepAliveConfig {
	return net.KeepAliveConfig{Enable: true, Idle: keepAliveInterval, Interval: keepAliveInterval}
}

func setUserTimeout(_, _ string, conn syscall.RawConn) error {
	return setOption(conn, unix.TCP_USER_TIMEOUT, int(userTimeout.Milliseconds()))
}

func setOption(conn syscall.RawConn, option, value int) error {
	var refused error
	err := conn.Control(func(fd uintptr) {
		refused = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, option, value)
	})
	return errors.Join(err, refused)
}
