package volume

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/kelpie/kelpie/internal/catalog"
	"github.com/kelpie/kelpie/internal/ids"
	"github.com/kelpie/kelpie/nbd"
)

// connection is what is known of the other end of an NBD connection.
type connection struct {
	client catalog.Client
	// multiple is set when all connections with this client's ID are one client.
	multiple bool
	unix     *net.UnixConn
	conn     net.Conn // Nil for a client within this process.
}

// identify tells who is at the other end. On a Unix socket that is a process;
// otherwise only the connection itself is sure to be one client, and one that comes
// back is recognised by its address and any certificate.
func identify(peer nbd.Peer) connection {
	conn := peer.Conn
	if c, ok := conn.(*net.UnixConn); ok {
		if pid := peerPID(c); pid != 0 {
			return connection{client: processClient(pid), multiple: true, unix: c, conn: conn}
		}
		return connection{client: ownClient("a process in another namespace"), conn: conn}
	}
	address := conn.RemoteAddr().String()
	host, _, _ := net.SplitHostPort(address)
	id, name := "tcp "+host, "a client"
	if peer.TLS != nil && len(peer.TLS.PeerCertificates) > 0 {
		cert := peer.TLS.PeerCertificates[0]
		id, name = fmt.Sprintf("tls %.16x %s", sha256.Sum256(cert.Raw), host), cert.Subject.CommonName
	}
	return connection{client: catalog.Client{ID: catalog.ClientID(id), Name: name + " at " + address, Shared: true}, conn: conn}
}

// ownClient returns a client that is like no other, and will not come back.
func ownClient(name string) catalog.Client {
	return catalog.Client{ID: catalog.ClientID(fmt.Sprintf("once %x", ids.Random[uint64]())), Name: name, Shared: true}
}

// processFormat holds the host's boot id, a pid and the process's start time.
const processFormat = "process %s %d %s"

// unknown stands for what /proc does not show.
const unknown = "-"

func processClient(pid int) catalog.Client {
	p := inspect(pid)
	return catalog.Client{
		ID:     catalog.ClientID(fmt.Sprintf(processFormat, bootID(), pid, p.started)),
		Name:   fmt.Sprintf("%q (pid %d)", p.name, pid),
		Shared: p.started == unknown, // A later process may get the same pid.
	}
}

// gone reports whether a client of this host is known never to come back.
func gone(id catalog.ClientID) bool {
	var boot, started string
	var pid int
	if _, err := fmt.Sscanf(string(id), processFormat, &boot, &pid, &started); err != nil {
		return strings.HasPrefix(string(id), "once ")
	}
	if boot != bootID() || errors.Is(unix.Kill(pid, 0), unix.ESRCH) {
		return true
	}
	p := inspect(pid)
	return p.dead || p.started != unknown && started != unknown && p.started != started
}

func overTCP(id catalog.ClientID) bool {
	return strings.HasPrefix(string(id), "tcp ") || strings.HasPrefix(string(id), "tls ")
}

// commandOf returns a client's command line, or "" unless it is a process that runs on this host.
func commandOf(id catalog.ClientID) string {
	var boot, started string
	var pid int
	if _, err := fmt.Sscanf(string(id), processFormat, &boot, &pid, &started); err != nil || gone(id) {
		return ""
	}
	command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return string(command)
}

type process struct {
	name, started string
	dead          bool
}

// inspect reads /proc/PID/stat, as proc(5) lays it out.
func inspect(pid int) process {
	const stateField, threadsField, startField = 0, 17, 19 // Counted from after the name.
	raw, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	stat := string(raw)
	open, end := strings.IndexByte(stat, '('), strings.LastIndexByte(stat, ')')
	fields := strings.Fields(stat[end+1:])
	if open < 0 || end < open || len(fields) <= startField {
		return process{name: "a process", started: unknown}
	}
	return process{stat[open+1 : end], fields[startField], fields[stateField] == "Z" && fields[threadsField] == "1"}
}

func bootID() string {
	raw, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if id := strings.TrimSpace(string(raw)); id != "" {
		return id
	}
	return unknown
}

// peerPID returns 0 if the peer is in a namespace that this process cannot see.
func peerPID(c *net.UnixConn) (pid int) {
	control(c, func(fd int) {
		if cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
			pid = int(cred.Pid)
		}
	})
	return pid
}

// hungUp reports whether the client has closed its end, even if requests that it
// sent before are still to be read.
func (c connection) hungUp() bool {
	socket := []unix.PollFd{c.hangUp()}
	pollNow(socket)
	return socket[0].Revents != 0
}

// hangUp returns what to poll for that. The server closes a socket after its device.
func (c connection) hangUp() unix.PollFd {
	polled := unix.PollFd{Fd: -1, Events: unix.POLLRDHUP}
	if socket, ok := c.conn.(syscall.Conn); ok {
		control(socket, func(fd int) { polled.Fd = int32(fd) })
	}
	return polled
}

func pollNow(sockets []unix.PollFd) {
	for {
		if _, err := unix.Poll(sockets, 0); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

// control calls f with the connection's descriptor, unless that is closed.
func control(c syscall.Conn, f func(fd int)) {
	if raw, err := c.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { f(int(fd)) })
	}
}
