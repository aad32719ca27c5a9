package wire

import (
	"net"
	"testing"

	"golang.org/x/sys/unix"
)

func TestBothEndsOfATCPConnectionTimeOutAVanishedPeer(t *testing.T) {
	listener := must(TCP{}.Listen("127.0.0.1:0"))
	defer listener.Close()
	for _, c := range []net.Conn{must(TCP{}.Dial(t.Context(), listener.Addr().String())), must(listener.Accept())} {
		var timeout, keepAlive int
		err := must(c.(*net.TCPConn).SyscallConn()).Control(func(fd uintptr) {
			timeout = must(unix.GetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT))
			keepAlive = must(unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_KEEPALIVE))
		})
		if err != nil || int64(timeout) != userTimeout.Milliseconds() || keepAlive != 1 {
			t.Errorf("user timeout %d, keep-alive %d, error %v", timeout, keepAlive, err)
		}
		_ = c.Close()
	}
}
